"""What a model and its results share: the data, the design and the weights."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinact.estimation.fitting import Horizon
from qinact.estimation.linalg import Array
from qinact.estimation.score import censoring_score
from qinact.estimation.subjects import Subjects
from qinact.estimation.weighting import Observation
from qinact.exceptions import UnavailableError
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.design import FormulaDesign
from qinact.inputs.sample import Sample
from qinact.records import Description, HypothesisTest, chi2_test


@dataclass(frozen=True, eq=False)
class Study:
    """Validated data. ``sample`` and ``frame`` are None once the data is removed."""

    design: ArrayDesign | FormulaDesign
    about: Description
    sample: Sample | None = None
    frame: pd.DataFrame | None = None  # the columns that a formula read
    _tests: dict[tuple[float, bool], HypothesisTest] = field(
        default_factory=dict, init=False
    )
    _latest: dict[float, Observation] = field(default_factory=dict, init=False)

    def observation(self, t0: float, all_follow_up: bool = False) -> Observation:
        """Return the censoring model, fitted to what happens before t0."""
        until = np.inf if all_follow_up else t0
        if (found := self._latest.get(until)) is None:
            found = Observation(
                self.subjects, self.about.ties, until, self.about.model_entry
            )
            self._latest.clear()
            self._latest[until] = found
        return found

    def censoring_test(self, t0: float, all_follow_up: bool = False) -> HypothesisTest:
        """Test whether censoring or entry before t0 depends on the design."""
        if (key := (t0, all_follow_up)) not in self._tests:
            self._tests[key] = chi2_test(*censoring_score(self.observation(*key), t0))
        return self._tests[key]

    def horizon(self, t0: float, all_follow_up: bool = False) -> Horizon:
        """Return the counted events at t0, with their weights."""
        return Horizon(self.observation(t0, all_follow_up), t0)

    @cached_property
    def subjects(self) -> Subjects:
        """The sample, arranged for estimation."""
        return self.data.subjects(self.about)

    @property
    def index(self) -> pd.Index | None:
        """The subjects' labels, if the input had any."""
        index = self.data.index
        return index if self.about.is_pandas else None

    @property
    def data(self) -> Sample:
        """The sample, or an error if it was removed."""
        if self.sample is None:
            raise UnavailableError(
                "This needs the subjects' data, which remove_data() removed. Fit the "
                "model again, or keep a copy of the results with their data."
            )
        return self.sample

    def covariates(self) -> pd.DataFrame:
        """Return each subject's values of the variables that the design reads."""
        x = self.data.columns["exog"]
        if self.frame is None or isinstance(self.design, ArrayDesign):
            return pd.DataFrame(x, columns=self.about.exog_names)
        return self.frame[list(self.design.dtypes)].reset_index(drop=True)

    def rows(self, exog: Any, transform: bool = True) -> tuple[Array, pd.Index | None]:
        """Return rows of the design for new data, or the model's own, with their index."""
        if exog is None:
            return self.data.columns["exog"], self.index
        return (self.design if transform else ArrayDesign(self.about.exog_names)).matrix(
            exog
        )
