"""A difference and a ratio of the same figures, each with its limits and its test."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.inference.uncertainty import Method, Uncertainty

TESTS = ["ratio", "difference"]


class Contrast(NamedTuple):
    """Some figures against a reference."""

    difference: Uncertainty
    log_ratio: Uncertainty | None  # figures that may be 0 or less have none

    def pvalues(self, test: str) -> Array:
        """Test the ratio or the difference. Without a ratio, it is always the difference."""
        tested = self.difference
        if test == "ratio" and self.log_ratio is not None:
            tested = self.log_ratio
        # Plain limits say nothing of figures that did not vary.
        is_stuck = (self.difference.se == 0) & (tested.methods == Method.PLAIN)
        return np.where(is_stuck, np.nan, tested.pvalues)

    def ratios(self, alpha: float) -> Array:
        """Return the ratios, their lower limits and their upper limits."""
        if self.log_ratio is None:
            return np.full((3, *self.difference.estimates.shape), np.nan)
        with np.errstate(invalid="ignore"):  # a figure of 0 has no log
            return np.asarray(
                np.exp([self.log_ratio.estimates, *self.log_ratio.limits(alpha)])
            )

    def columns(self, alpha: float, test: str) -> dict[str, Array]:
        """Return the columns of a frame of contrasts."""
        lower, upper = self.difference.limits(alpha)
        ratio, ratio_lower, ratio_upper = self.ratios(alpha)
        columns = {
            "difference": self.difference.estimates,
            "difference_se": self.difference.se,
            "difference_lower": lower,
            "difference_upper": upper,
            "ratio": ratio,
            "ratio_lower": ratio_lower,
            "ratio_upper": ratio_upper,
            "pvalue": self.pvalues(test),
        }
        return {name: np.ravel(values) for name, values in columns.items()}
