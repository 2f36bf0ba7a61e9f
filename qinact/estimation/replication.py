"""The engine that refits on every replicate's weights: blocks and workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby, product
from math import ceil
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from qinact.estimation.progress import Progress
from qinact.estimation.weights.base import Weighting
from qinact.inference.schemes import streams
from qinact.linalg import Array

# A block's weights take about 32 MB, within these limits on its replicates.
BLOCK_ELEMENTS = 2**22
SMALLEST_BLOCK = 5
LARGEST_BLOCK = 512
# Each block costs a pass over the design, so it may be 4 times as large to hold this many.
USUAL_BLOCK = 50
# Weights are made a few replicates at a time, so that they stay in the cache.
CHUNK_ELEMENTS = 2**17
# With this many pieces of work each, workers finish at about the same time.
PIECES_PER_WORKER = 3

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
    block_limit: int = LARGEST_BLOCK


class Task(NamedTuple):
    """What to refit, on the replicates of which weights."""

    weighting: Weighting
    refit: Refit


class _Job:
    """Some tasks, as one object. Dask sends a large object to each worker only once."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks
        self.subjects = tasks[0].weighting.subjects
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
    n_blocks = _count_blocks(len(tasks[0].weighting.subjects), plan)
    blocks = np.array_split(streams(plan.seed, plan.n_perturb), n_blocks)
    workers = _Workers.configured(plan.n_jobs)
    # Few blocks leave workers idle, so then the tasks are shared out too. That cannot
    # change a result, as the size of a block might in its last digits.
    n_shares = 1
    if workers.n_jobs > 1:
        n_shares = min(ceil(PIECES_PER_WORKER * workers.n_jobs / n_blocks), len(tasks))
    shares = np.array_split(np.arange(len(tasks)), n_shares)
    jobs = [_Job([tasks[j] for j in share]) for share in shares]

    work = list(product(blocks, jobs))
    by_block: list[list[Array]] = []
    with Progress(plan.n_perturb, plan.progress) as progress:
        for (block, job), outputs in zip(work, workers.run(work), strict=True):
            if job is jobs[0]:
                by_block.append([])
            by_block[-1] += outputs
            if job is jobs[-1]:
                progress.advance(len(block))
    return [np.concatenate(parts) for parts in zip(*by_block, strict=True)]


def _count_blocks(n_subjects: int, plan: Plan) -> int:
    size = BLOCK_ELEMENTS // n_subjects
    if size < USUAL_BLOCK:
        size = min(4 * BLOCK_ELEMENTS // n_subjects, USUAL_BLOCK)
    size = min(max(size, SMALLEST_BLOCK), plan.block_limit)
    count = ceil(plan.n_perturb / size)
    if count > 1 and count % 2 == 1:
        count += 1  # so that two workers get equal shares
    return count


class _Workers(NamedTuple):
    """How many workers joblib is to use, and of which kind if it has a choice."""

    n_jobs: int
    prefer: str

    @classmethod
    def configured(cls, n_jobs: int | None) -> _Workers:
        """Prefer threads, which share the data, unless ``parallel_config`` says otherwise."""
        # A preference that is passed to Parallel overrides both of these settings.
        with parallel_config() as settings:
            prefer = (
                settings["prefer"] if isinstance(settings["prefer"], str) else "threads"
            )
            if n_jobs is None and isinstance(settings["n_jobs"], int):
                n_jobs = settings["n_jobs"]
        return cls(1 if n_jobs == 1 else effective_n_jobs(n_jobs), prefer)

    def run(self, work: list[tuple[Array, _Job]]) -> Iterable[list[Array]]:
        """Return each block's outputs, in order."""
        if self.n_jobs == 1:
            return (_run_block(states, job) for states, job in work)
        try:
            parallel = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
        except ValueError:  # this backend cannot report blocks as they finish
            parallel = Parallel(self.n_jobs, prefer=self.prefer)
        return parallel(delayed(_run_block)(states, job) for states, job in work)


def _run_block(states: Array, job: _Job) -> list[Array]:
    scheme = job.subjects.scheme
    is_mixed = any(task.weighting is not job.tasks[0].weighting for task in job.tasks)
    shared = scheme.multipliers(states) if is_mixed else None
    outputs: list[Array] = []
    with job.memory(len(states)) as room:
        for weighting, tasks in groupby(job.tasks, key=lambda task: task.weighting):
            shape = len(states), len(weighting.rows)
            weights = room[: shape[0] * shape[1]].reshape(shape)
            step = max(weighting.least_chunk, CHUNK_ELEMENTS // len(job.subjects))
            widened, factors = weighting.observation.widening()
            for start in range(0, len(states), step):
                chunk = slice(start, start + step)
                xi = (
                    scheme.multipliers(states[chunk])
                    if shared is None
                    else shared[chunk].copy()
                )
                if len(widened):
                    xi[:, widened] = scheme.widened(xi[:, widened], factors)
                weighting(xi, out=weights[chunk])
            outputs += [task.refit(weights) for task in tasks]
    return outputs
