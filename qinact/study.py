"""What a model and its results share: the data, the design and the weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from qinact.estimation.censoring import CensoringModel, KaplanMeier
from qinact.estimation.cox import Cox, NoConvergenceError
from qinact.estimation.fitting import Horizon
from qinact.estimation.linalg import Array
from qinact.estimation.subjects import Subjects
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.design import FormulaDesign
from qinact.inputs.sample import Sample
from qinact.records import Description


@dataclass(frozen=True, eq=False)
class Study:
    """Validated data. ``sample`` and ``frame`` are None once the data is removed."""

    design: ArrayDesign | FormulaDesign
    about: Description
    sample: Sample | None = None
    frame: pd.DataFrame | None = None  # the columns that a formula read

    def horizon(self, t0: float) -> Horizon:
        """Return the counted events at t0, with their weights."""
        return Horizon(self.subjects, self.censoring, t0)

    @cached_property
    def subjects(self) -> Subjects:
        """The sample, arranged for estimation."""
        return self.data.subjects()

    @property
    def index(self) -> pd.Index | None:
        """The subjects' labels, if the input had any."""
        index = self.data.index
        return index if self.about.is_pandas else None

    @cached_property
    def censoring(self) -> CensoringModel:
        """The fitted censoring model."""
        if self.subjects.censor_exog is None:
            return KaplanMeier(self.subjects, self.about.ties)
        try:
            return Cox(self.subjects, self.about.ties)
        except NoConvergenceError as error:
            raise ValueError(
                "The Cox model for censoring does not converge: the coefficient of "
                f"{self.about.names['censor_exog'][error.column]!r} has no finite estimate, as "
                "when nobody in a level is censored. Drop that term, or pass it as "
                "censor_strata instead."
            ) from None

    @property
    def data(self) -> Sample:
        """The sample, or an error if it was removed."""
        if self.sample is None:
            raise ValueError(
                "This needs the subjects' data, which remove_data() removed. Fit the "
                "model again, or keep a copy of the results with their data."
            )
        return self.sample

    def rows(self, exog: Any, transform: bool = True) -> tuple[Array, pd.Index | None]:
        """Return rows of the design for new data, or the model's own, with their index."""
        if exog is None:
            return self.data.columns["exog"], self.index
        return (self.design if transform else ArrayDesign(self.about.exog_names)).matrix(
            exog
        )
