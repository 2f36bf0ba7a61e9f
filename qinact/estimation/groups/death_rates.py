"""The general population's death rates, as each subject would meet them. Times are in years."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array

# Less time in a row than this is rounding, as when follow-up ends on a birthday.
INSTANT = 1e-9


class Rates(NamedTuple):
    """Yearly hazards. Beyond its edges, the table's first and last rows hold."""

    hazards: Array  # (cells, years, ages), with a cell for each sex or other key
    # The edges of the bands, of which there is one more than there are bands.
    ages: Array
    years: Array

    @property
    def checksum(self) -> int:
        """A number that tells one table's hazards from another's."""
        return zlib.crc32(self.hazards.astype(np.float32).tobytes())


class Step(NamedTuple):
    """For each subject, a stretch of time over which the hazard is constant. It may be empty."""

    begin: Array
    end: Array
    hazard: Array


class Lives(NamedTuple):
    """Subjects' places in a table of rates, at time 0."""

    rates: Rates
    cell: Array
    age: Array
    year: Array

    def take(self, rows: Array | slice) -> Lives:
        """Return some subjects."""
        return Lives(self.rates, self.cell[rows], self.age[rows], self.year[rows])

    def steps(self, begin: Array, end: Array) -> Iterator[Step]:
        """Follow everyone from one time to another, through each birthday and new year."""
        for since, until, row in self._rows(begin, end):
            yield Step(since, until, self.rates.hazards.take(row))

    def exposure(self, weights: Array, begin: Array, end: Array) -> Array:
        """Return the weighted time that is spent in each of the (cells, years, ages) rows."""
        total = np.zeros(self.rates.hazards.size)
        for since, until, row in self._rows(begin, end):
            time = np.where(until - since > INSTANT, until - since, 0)
            total += np.bincount(row, weights * time, len(total))
        return total.reshape(self.rates.hazards.shape)

    def _rows(self, begin: Array, end: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each step's ends, and its flat position in the hazards."""
        hazards, ages, years = self.rates
        next_ages, next_years = np.r_[ages[1:-1], np.inf], np.r_[years[1:-1], np.inf]
        i = next_ages.searchsorted(self.age + begin, "right")
        j = next_years.searchsorted(self.year + begin, "right")
        first = self.cell * hazards[0].size
        while (begin < end).any():
            birthday, new_year = next_ages[i] - self.age, next_years[j] - self.year
            stop = np.maximum(np.minimum(np.minimum(birthday, new_year), end), begin)
            yield begin, stop, first + j * len(next_ages) + i
            i += birthday <= stop
            j += new_year <= stop
            begin = stop
