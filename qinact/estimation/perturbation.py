"""The perturbation engine: draws, blocks and workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from qinact.estimation.linalg import Array
from qinact.estimation.progress import Progress
from qinact.estimation.weighting import Weighting

# A block's weights take about 32 MB, within these limits on its replicates.
BLOCK_ELEMENTS = 2**22
BLOCK_LIMITS = (8, 512)
# Weights are made a few replicates at a time, so that they stay in the cache.
CHUNK_ELEMENTS = 2**17

# Maps the (B, m) weights of a block to an array with a row a replicate.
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
    """Unit exponential multipliers: one a subject, or one a cluster."""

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


def perturb(job: Sequence[Task], plan: Plan) -> list[Array]:
    """Run each task, all of the same subjects, on the same draws."""
    if not plan.n_perturb:
        return [np.empty(0)] * len(job)
    subjects = job[0].weighting.subjects
    size = max(BLOCK_ELEMENTS // len(subjects), BLOCK_LIMITS[0])
    n_blocks = -(-plan.n_perturb // min(size, plan.block_limit))
    blocks = np.array_split(streams(plan.seed, plan.n_perturb), n_blocks)
    done = []
    with Progress(plan.n_perturb, plan.progress) as progress:
        for outputs in _map_blocks(job, blocks, plan.n_jobs):
            done.append(outputs)
            progress.advance(len(outputs[0]))
    return [np.concatenate(parts) for parts in zip(*done, strict=True)]


def _map_blocks(
    job: Sequence[Task], blocks: list[Array], n_jobs: int | None
) -> Iterable[list[Array]]:
    if n_jobs == 1:
        return (_run_block(job, block) for block in blocks)
    # Threads share the data, and NumPy releases the GIL on blocks this large.
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # this backend cannot report blocks as they finish
        parallel = Parallel(n_jobs, prefer="threads")
    return parallel(delayed(_run_block)(job, block) for block in blocks)


def _run_block(job: Sequence[Task], states: Array) -> list[Array]:
    subjects = job[0].weighting.subjects
    draws = Draws(len(subjects), subjects.clusters)
    shared = draws(states) if len(job) > 1 else None
    step, outputs = max(1, CHUNK_ELEMENTS // len(subjects)), []
    for weighting, refit in job:
        weights = np.empty((len(states), len(weighting.rows)))
        for start in range(0, len(states), step):
            chunk = slice(start, start + step)
            xi = draws(states[chunk]) if shared is None else shared[chunk]
            weighting(xi, out=weights[chunk])
        outputs.append(refit(weights))
    return outputs
