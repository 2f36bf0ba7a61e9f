"""The engine that refits on every replicate's weights: blocks and workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, groupby, product
from math import ceil
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from qinact.common.linalg import Array
from qinact.estimation.progress import Progress
from qinact.estimation.weights.base import Weighting
from qinact.inference.schemes import streams

DEFAULT_SIZE = 400
MOST_REPLICATES = 100_000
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


class WithSums(NamedTuple):
    """A block's rows, and its sums of what is too large to keep for each replicate."""

    rows: Array
    sums: Array


# Maps the (B, m) weights of a block to an array with one row per replicate. It
# must not change them.
Refit = Callable[[Array], Array | WithSums]


@dataclass(frozen=True)
class Plan:
    """How many replicates to run, from which seed and how, and whether to correct them."""

    n_perturb: int  # with a precision, the fewest
    seed: int
    n_jobs: int | None = 1
    progress: bool | None = None
    block_limit: int = LARGEST_BLOCK
    precision: float | None = None
    most: int = MOST_REPLICATES
    small_sample: bool | None = None
    first_look: int = DEFAULT_SIZE  # with a precision, the most before the first look


def plain_size(precision: float) -> int:
    """Return the plain replicates that give a standard error to this precision."""
    return ceil(round(0.5 / precision**2, 6))


def quantile_size(precision: float) -> int:
    """Return the replicates that give the critical value of a 95% band to this precision."""
    return max(ceil(round(0.3 / precision**2, 6)), DEFAULT_SIZE)


def least_draws(precision: float | None) -> int:
    """Return the draws that a later band or resampled test needs, for a fit's precision."""
    return 0 if precision is None else min(quantile_size(precision), MOST_REPLICATES)


class Task(NamedTuple):
    """What to refit, on the replicates of which weights."""

    weighting: Weighting
    refit: Refit
    is_raw: bool = False  # it reads the (B, n) multipliers in place of the weights


class _Job:
    """Some tasks, as one object. Dask sends a large object to each worker only once."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self.tasks = tasks
        self.subjects = tasks[0].weighting.subjects
        # Then the multipliers are drawn for a whole block, and kept for all the tasks.
        self.is_mixed = any(
            task.is_raw or task.weighting is not tasks[0].weighting for task in tasks
        )
        self._spare: list[Array] = []

    @contextmanager
    def memory(self, n_replicates: int) -> Iterator[list[Array]]:
        """Lend room for a block's weights, and any multipliers. Fresh memory is slow to touch."""
        first = n_replicates * max(len(task.weighting.rows) for task in self.tasks)
        size = first + n_replicates * len(self.subjects) * self.is_mixed
        try:
            room = self._spare.pop()
        except IndexError:
            room = np.empty(size)
        yield np.split(room[:size] if len(room) >= size else np.empty(size), [first])
        self._spare.append(room)

    def __sizeof__(self) -> int:
        return int(self.subjects.design.nbytes * (1 + len(self.tasks)))


def perturb(tasks: Sequence[Task], plan: Plan) -> Run:
    """Run each task, all of the same subjects, on the same draws."""
    run = Run(tasks, plan)
    with Progress(plan.n_perturb, plan.progress) as progress:
        run.extend(plan.n_perturb, progress)
    return run


class Run:
    """Some tasks of the same subjects, and their replicates so far, on the same draws."""

    def __init__(self, tasks: Sequence[Task], plan: Plan) -> None:
        self._tasks = tasks
        self._plan = plan
        self.size = 0
        self.outputs = [np.empty(0)] * len(tasks)
        self.sums: list[Array | float] = [0.0] * len(tasks)

    def extend(self, size: int, progress: Progress) -> None:
        """Go on to this many replicates. Each has the draws that it would have in one run."""
        if size == self.size:
            return
        states = streams(self._plan.seed, size)[self.size :]
        n_subjects = len(self._tasks[0].weighting.subjects)
        n_blocks = _count_blocks(n_subjects, len(states), self._plan.block_limit)
        workers = _Workers.configured(self._plan.n_jobs)
        # Few blocks leave workers idle, so then the tasks are shared out too. That cannot
        # change a result, as the size of a block might in its last digits.
        n_shares = 1
        if workers.n_jobs > 1:
            n_pieces = PIECES_PER_WORKER * workers.n_jobs
            n_refits = max(sum(not task.is_raw for task in self._tasks), 1)
            n_shares = min(ceil(n_pieces / n_blocks), n_refits)
        shares = np.array_split(np.arange(len(self._tasks)), n_shares)
        jobs = [_Job([self._tasks[j] for j in share]) for share in shares]

        work = list(product(np.array_split(states, n_blocks), jobs))
        parts = [[output] if self.size else [] for output in self.outputs]
        positions = cycle(range(len(self._tasks)))
        for (block, job), outputs in zip(work, workers.run(work), strict=True):
            for output, j in zip(outputs, positions, strict=False):
                if isinstance(output, WithSums):
                    self.sums[j] += output.sums
                parts[j].append(output.rows if isinstance(output, WithSums) else output)
            if job is jobs[-1]:
                progress.advance(len(block))
        self.outputs = [np.concatenate(each) for each in parts]
        self.size = size


def _count_blocks(n_subjects: int, n_replicates: int, limit: int) -> int:
    size = BLOCK_ELEMENTS // n_subjects
    if size < USUAL_BLOCK:
        size = min(4 * BLOCK_ELEMENTS // n_subjects, USUAL_BLOCK)
    size = min(max(size, SMALLEST_BLOCK), limit)
    count = ceil(n_replicates / size)
    if count > 1 and count % 2 == 1:
        count += 1  # so that two workers get equal shares
    return min(count, n_replicates)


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
        # Inside a worker process, threads can be had and further processes cannot.
        with parallel_config(prefer=prefer):
            return cls(1 if n_jobs == 1 else effective_n_jobs(n_jobs), prefer)

    def run(self, work: list[tuple[Array, _Job]]) -> Iterable[list[Array | WithSums]]:
        """Return each block's outputs, in order."""
        if self.n_jobs == 1:
            return (_run_block(states, job) for states, job in work)
        try:
            parallel = Parallel(self.n_jobs, prefer=self.prefer, return_as="generator")
        except ValueError:  # this backend cannot report blocks as they finish
            parallel = Parallel(self.n_jobs, prefer=self.prefer)
        return parallel(delayed(_run_block)(states, job) for states, job in work)


def _run_block(states: Array, job: _Job) -> list[Array | WithSums]:
    scheme = job.subjects.scheme
    outputs: list[Array | WithSums] = []
    with job.memory(len(states)) as (room, for_multipliers):
        shared = None
        if job.is_mixed:
            shared = scheme.multipliers(states, for_multipliers.reshape(len(states), -1))
        for (weighting, is_raw), tasks in groupby(
            job.tasks, key=lambda task: (task.weighting, task.is_raw)
        ):
            if is_raw and shared is not None:
                outputs += [task.refit(shared) for task in tasks]
                continue
            shape = len(states), len(weighting.rows)
            weights = room[: shape[0] * shape[1]].reshape(shape)
            step = max(weighting.least_chunk, CHUNK_ELEMENTS // len(job.subjects))
            widened, factors = weighting.observation.widening()
            for start in range(0, len(states), step):
                chunk = slice(start, start + step)
                xi = (
                    scheme.multipliers(states[chunk]) if shared is None else shared[chunk]
                )
                if len(widened):
                    xi = xi if shared is None else xi.copy()
                    xi[:, widened] = scheme.widened(xi[:, widened], factors)
                weighting(xi, out=weights[chunk])
            outputs += [task.refit(weights) for task in tasks]
    return outputs
