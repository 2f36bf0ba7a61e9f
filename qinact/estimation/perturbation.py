"""The perturbation engine: draws, blocks and workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from scipy import special

from qinact.estimation.linalg import Array
from qinact.estimation.progress import Progress
from qinact.estimation.weights.base import Weighting

# A block's weights take about 32 MB, within these limits on its replicates.
BLOCK_ELEMENTS = 2**22
BLOCK_LIMITS = (5, 512)
# Each block costs a pass over the design, so it may be 4 times as large to hold this many.
USUAL_BLOCK = 50
# Weights are made a few replicates at a time, so that they stay in the cache.
CHUNK_ELEMENTS = 2**17
# Threads share the data, but only long NumPy calls let them run at once. A fit of few
# subjects makes short ones, so it uses processes if it is long enough to repay their start.
FEW_SUBJECTS, MANY_FITS = 30_000, 20_000
# The shares of work for each worker. A process is sent each one's data, so it gets few.
SHARES = {"threads": 3, "processes": 1}

# glibc keeps freed memory for reuse up to twice the largest block, of under 32 MB, that it
# has seen freed. This one is never touched, and spares small fits many page faults.
np.empty(31 * 2**20, np.uint8)

# Maps the (B, m) weights of a block to an array with one row per replicate. It
# must not change them.
Refit = Callable[[Array], Array]


@dataclass(frozen=True)
class Plan:
    """How many replicates to run, from which seed, and how."""

    n_perturb: int
    seed: int
    n_jobs: int | None = 1
    progress: bool | None = None
    block_limit: int = BLOCK_LIMITS[1]


def streams(seed: int, n_perturb: int) -> Array:
    """Give each replicate its own generator state, so that blocks don't matter."""
    return np.asarray(np.random.PCG64(seed).random_raw((n_perturb, 4)))


class Draws:
    """Unit exponential multipliers: one per subject, or one per cluster."""

    def __init__(self, n_subjects: int, clusters: Array | None = None) -> None:
        self._clusters = clusters
        self._size = n_subjects if clusters is None else int(clusters.max()) + 1
        self._generator = np.random.Generator(np.random.SFC64(0))

    def __call__(self, states: Array) -> Array:
        """Return the (B, n) multipliers of the replicates with these states."""
        bits = self._generator.bit_generator
        state = dict(bits.state)
        xi = np.empty((len(states), self._size))
        for row, words in zip(xi, states, strict=True):
            state["state"] = {"state": words}
            bits.state = state
            self._generator.standard_exponential(out=row)
        return xi if self._clusters is None else xi.take(self._clusters, axis=1)


def widen(xi: Array, rows: Array, factors: Array) -> None:
    """Widen some subjects' multipliers by about these factors, keeping their mean of 1."""
    xi[:, rows] = xi[:, rows] ** factors / special.gamma(1 + factors)


class Task(NamedTuple):
    """What to refit, on the replicates of which weights."""

    weighting: Weighting
    refit: Refit
    n_fits: int = 1  # for each replicate


class _Job:
    """Some tasks, as one object. Dask sends a large object to each worker only once."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks, self.subjects = tasks, tasks[0].weighting.subjects
        self._spare: list[Array] = []

    @contextmanager
    def memory(self, n_replicates: int) -> Iterator[Array]:
        """Lend room for a block's weights. Fresh memory is slow to touch."""
        size = n_replicates * max(len(task.weighting.rows) for task in self.tasks)
        try:
            room = self._spare.pop()
        except IndexError:
            room = np.empty(size)
        yield room if len(room) >= size else np.empty(size)
        self._spare.append(room)

    def __sizeof__(self) -> int:
        return int(self.subjects.design.nbytes * (1 + len(self.tasks)))


def perturb(tasks: Sequence[Task], plan: Plan) -> list[Array]:
    """Run each task, all of the same subjects, on the same draws."""
    if not plan.n_perturb:
        return [np.empty(0)] * len(tasks)
    n = len(tasks[0].weighting.subjects)
    blocks = np.array_split(streams(plan.seed, plan.n_perturb), _count_blocks(n, plan))
    n_fits = plan.n_perturb * sum(task.n_fits for task in tasks)
    prefer = "processes" if n < FEW_SUBJECTS and n_fits >= MANY_FITS else "threads"
    # Few blocks leave workers idle, so then the tasks are shared out too. That cannot
    # change a result, as the size of a block might in its last digits.
    workers = effective_n_jobs(plan.n_jobs)
    n_shares = 1 if workers == 1 else -(-SHARES[prefer] * workers // len(blocks))
    shares = np.array_split(np.arange(len(tasks)), min(n_shares, len(tasks)))
    jobs = [_Job([tasks[j] for j in share]) for share in shares]
    work, done = list(product(blocks, jobs)), list[list[Array]]()
    with Progress(plan.n_perturb, plan.progress) as progress:
        for (block, job), own in zip(work, _map(work, plan.n_jobs, prefer), strict=True):
            if job is jobs[0]:
                done.append([])
            done[-1] += own
            progress.advance(len(block) * (job is jobs[-1]))
    return [np.concatenate(parts) for parts in zip(*done, strict=True)]


def _count_blocks(n: int, plan: Plan) -> int:
    size = max(BLOCK_ELEMENTS // n, min(4 * BLOCK_ELEMENTS // n, USUAL_BLOCK))
    size = min(max(size, BLOCK_LIMITS[0]), plan.block_limit)
    count = -(-plan.n_perturb // size)
    return count + count % 2 * (count > 1)  # even, for two workers


def _map(
    work: list[tuple[Array, _Job]], n_jobs: int | None, prefer: str
) -> Iterable[list[Array]]:
    if n_jobs == 1:
        return (_run_block(*each) for each in work)
    try:
        parallel = Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # this backend cannot report blocks as they finish
        parallel = Parallel(n_jobs, prefer=prefer)
    return parallel(delayed(_run_block)(*each) for each in work)


def _run_block(states: Array, job: _Job) -> list[Array]:
    n, tasks = len(job.subjects), job.tasks
    draws = Draws(n, job.subjects.clusters)
    is_mixed = any(task.weighting is not tasks[0].weighting for task in tasks)
    shared = draws(states) if is_mixed else None
    outputs: list[Array] = []
    with job.memory(len(states)) as room:
        for weighting, own in groupby(tasks, key=lambda task: task.weighting):
            weights = room[: len(states) * len(weighting.rows)].reshape(
                len(states), len(weighting.rows)
            )
            step = max(weighting.least_chunk, CHUNK_ELEMENTS // n)
            widening = weighting.observation.widening()
            for start in range(0, len(states), step):
                chunk = slice(start, start + step)
                xi = draws(states[chunk]) if shared is None else shared[chunk].copy()
                widen(xi, *widening)
                weighting(xi, out=weights[chunk])
            outputs += [task.refit(weights) for task in own]
    return outputs
