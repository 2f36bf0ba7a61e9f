"""The perturbation engine: draws, blocks and workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from qinact.estimation.linalg import Array
from qinact.estimation.progress import Progress
from qinact.estimation.weighting import Weighting

# A block's weights take about 32 MB, within these limits on its replicates.
BLOCK_ELEMENTS = 2**22
BLOCK_LIMITS = (8, 512)
# Weights are made a few replicates at a time, so that they stay in the cache.
CHUNK_ELEMENTS = 2**17
# But a Cox model reads all its covariates for each chunk, so its chunks are no smaller.
COX_CHUNK = 4
SHARES_PER_WORKER = 3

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


class Task(NamedTuple):
    """What to refit, on the replicates of which weights."""

    weighting: Weighting
    refit: Refit


class _Job:
    """The tasks, as one object. Dask sends a large object to each worker only once."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks, self.subjects = tasks, tasks[0].weighting.subjects

    def __sizeof__(self) -> int:
        return int(self.subjects.design.nbytes * (1 + len(self.tasks)))


def perturb(tasks: Sequence[Task], plan: Plan) -> list[Array]:
    """Run each task, all of the same subjects, on the same draws."""
    if not plan.n_perturb:
        return [np.empty(0)] * len(tasks)
    job = _Job(tasks)
    size = max(BLOCK_ELEMENTS // len(job.subjects), BLOCK_LIMITS[0])
    n_blocks = -(-plan.n_perturb // min(size, plan.block_limit))
    blocks = np.array_split(streams(plan.seed, plan.n_perturb), n_blocks)
    # Few blocks leave workers idle, so then the tasks are shared out too. That cannot
    # change a result, as the size of a block might in its last digits.
    n_shares = (
        1
        if plan.n_jobs == 1
        else -(-SHARES_PER_WORKER * effective_n_jobs(plan.n_jobs) // n_blocks)
    )
    shares = np.array_split(np.arange(len(tasks)), min(n_shares, len(tasks)))
    work = list(product(blocks, shares))
    done: list[list[Array]] = [[] for _ in tasks]
    with Progress(plan.n_perturb, plan.progress) as progress:
        for (block, share), outputs in zip(
            work, _map(job, work, plan.n_jobs), strict=True
        ):
            for j, output in zip(share, outputs, strict=True):
                done[j].append(output)
            progress.advance(len(block) * (share is shares[-1]))
    return [np.concatenate(parts) for parts in done]


def _map(
    job: _Job, work: list[tuple[Array, Array]], n_jobs: int | None
) -> Iterable[list[Array]]:
    if n_jobs == 1:
        return (_run_block(job, *each) for each in work)
    # Threads share the data, and NumPy releases the GIL on blocks this large.
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # this backend cannot report blocks as they finish
        parallel = Parallel(n_jobs, prefer="threads")
    return parallel(delayed(_run_block)(job, *each) for each in work)


def _run_block(job: _Job, states: Array, share: Array) -> list[Array]:
    n, tasks = len(job.subjects), [job.tasks[j] for j in share]
    draws = Draws(n, job.subjects.clusters)
    shared = draws(states) if tasks[0].weighting is not tasks[-1].weighting else None
    is_cox = tasks[0].weighting.observation.z is not None
    step, outputs = max(COX_CHUNK if is_cox else 1, CHUNK_ELEMENTS // n), list[Array]()
    for weighting, own in groupby(tasks, key=lambda task: task.weighting):
        weights = np.empty((len(states), len(weighting.rows)))
        for start in range(0, len(states), step):
            chunk = slice(start, start + step)
            xi = draws(states[chunk]) if shared is None else shared[chunk]
            weighting(xi, out=weights[chunk])
        outputs += [task.refit(weights) for task in own]
    return outputs
