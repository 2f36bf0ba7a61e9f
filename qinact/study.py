"""What a model and its results share: the data, the design and the weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.estimation import rounding
from qinact.estimation.quantiles import Horizon
from qinact.estimation.score_tests import censoring_score
from qinact.estimation.subjects import Subjects
from qinact.estimation.weights.balance import Balance
from qinact.estimation.weights.base import DEFAULTS, RETIRED, Observation, WeightModel
from qinact.estimation.weights.cells import Cells, find_cells
from qinact.estimation.weights.hazards import HazardModels
from qinact.estimation.weights.refinements import Covariates
from qinact.exceptions import UnavailableError
from qinact.inference.hypotheses import NOTHING_TO_TEST, HypothesisTest
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.covariates import Covariate, covariates_of, of_columns
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.dummies import as_factors
from qinact.inputs.formula.expressions import columns_in
from qinact.inputs.formula.parsing import outcome_codes
from qinact.inputs.sample import Sample, Source
from qinact.records import Description


@dataclass(eq=False)
class Study:
    """Validated data. ``sample`` and ``frame`` are None once the data is removed."""

    design: ArrayDesign | FormulaDesign
    about: Description
    sample: Sample | None = None
    frame: pd.DataFrame | None = None  # the columns that a formula read
    source: Source | None = None
    _tests: dict[tuple[float, WeightModel | None], HypothesisTest] = field(
        default_factory=dict, init=False
    )
    _latest: dict[tuple[float, WeightModel | None], Observation] = field(
        default_factory=dict, init=False
    )

    def observation(self, t0: float, saved: WeightModel | None = None) -> Observation:
        """Return the model of the weights up to t0.

        ``saved`` is that of an existing fit, which an earlier release may have chosen.
        """
        key = t0, saved if saved in RETIRED else None
        if (found := self._latest.get(key)) is None:
            self._latest.clear()
            found = self._latest[key] = self._observe(*key)
        return found

    def _observe(self, t0: float, retired: WeightModel | None) -> Observation:
        s = self.subjects
        ties = self.about.ties
        if retired is WeightModel.COX_OF_ALL_FOLLOW_UP:
            return HazardModels(s, ties, np.inf)
        if retired is WeightModel.COX_OF_DESIGN:
            return HazardModels(replace(s, censor_exog=s.exog()), ties, t0)
        if not (self.about.default_weights and len(s.late(t0))):
            return HazardModels(s, ties, t0)
        if (cells := find_cells(s, t0)) is not None:
            if not cells.any():  # there is nothing to balance
                return HazardModels(s, ties, t0)
            return Cells(self._placed(replace(self._recorded, strata=cells)), ties, t0)
        if self.about.resolution:
            key = rounding.key_without_coding(self._recorded, t0)
            s = self._placed(self._recorded, key)
        return self.balance(s, t0, retired or WeightModel.BALANCED)

    def balance(
        self, s: Subjects, t0: float, model: WeightModel = WeightModel.BALANCED
    ) -> Balance:
        """Return the balanced weights of some of the subjects."""
        covariates = self.design_covariates
        if model is not WeightModel.COARSELY_BALANCED:
            covariates = as_factors(covariates, s.rows[s.in_window(t0)])
        values = Covariates(
            numbers=[each.values for each in covariates if each.levels is None],
            factors=[each.values for each in covariates if each.levels is not None],
        )
        return Balance(s, t0, values, model)

    def is_balanced(self, t0: float) -> bool:
        """Say whether a new fit at t0 gets raked weights."""
        s = self.subjects
        is_default = self.about.default_weights and len(s.late(t0)) > 0
        return is_default and find_cells(s, t0) is None

    def censoring_test(
        self, t0: float, saved: WeightModel | None = None
    ) -> HypothesisTest:
        """Test whether censoring or entry before t0 depends on the design."""
        key = t0, saved if saved in RETIRED else None
        if key not in self._tests:
            observation = self.observation(*key)
            if observation.model in DEFAULTS:  # they allow for the whole design
                self._tests[key] = NOTHING_TO_TEST
            else:
                assert isinstance(observation, HazardModels)
                self._tests[key] = censoring_score(observation, t0)
        return self._tests[key]

    def tie_to_observation(
        self, t0: float, saved: WeightModel, x: Array
    ) -> HypothesisTest:
        """Test whether censoring or entry depends on other columns, given the weights' model."""
        observation = self.observation(t0, saved)
        if not isinstance(observation, HazardModels):  # Cox models of the design stand in
            s = observation.subjects
            observation = HazardModels(
                replace(s, censor_exog=s.exog()), self.about.ties, t0
            )
        return censoring_score(observation, t0, as_if_independent=True, x=x)

    def horizon(self, t0: float, saved: WeightModel | None = None) -> Horizon:
        """Return the counted events at t0, with their weights."""
        return Horizon(self.observation(t0, saved), t0)

    @cached_property
    def _recorded(self) -> Subjects:
        return self.data.subjects(self.about)

    @cached_property
    def subjects(self) -> Subjects:
        """The sample, arranged for estimation."""
        return self._placed(self._recorded)

    def _placed(self, recorded: Subjects, key: Array | None = None) -> Subjects:
        """Place rounded times within their intervals."""
        step = self.about.resolution
        way = self.about.rounding
        if not (step and way):
            return recorded
        return rounding.spread(recorded, step, way, key, self.about.keeps_time_at_risk)

    @cached_property
    def design_covariates(self) -> list[Covariate]:
        """The factors and numbers that the design is made of."""
        return covariates_of(self.design, self.data.columns["exog"], self.frame)

    @property
    def censoring_covariates(self) -> list[Covariate]:
        """The columns of a named Cox model that are fixed in time, and not in the design."""
        if "censor_exog" not in self.data.columns or self.data.spells is not None:
            return []
        columns = of_columns(
            self.about.names["censor_exog"], self.data.columns["censor_exog"]
        )
        design = self.data.columns["exog"].T
        return [
            each
            for each, values in zip(
                columns, self.data.columns["censor_exog"].T, strict=True
            )
            if not any(np.array_equal(values, column) for column in design)
        ]

    def stratum_labels(self, observation: Observation) -> list[str]:
        """Name the strata of some weights: the user's, or the cells of the design."""
        if observation.model is not WeightModel.CELLS:
            return self.data.stratum_labels
        s = observation.subjects
        assert s.entry is not None
        members = [s.rows[rows[s.entry[rows].argmin()]] for rows in s.stratum_rows()]
        return [
            ", ".join(each.describe(row) for each in self.design_covariates)
            for row in members
        ]

    def tally(self, codes: Array, size: int, t0: float, everyone: bool = False) -> Array:
        """Return the (levels, 2) subjects and events, of those in the window with a weight.

        A code of -1 is no level. Before 0.3.0, ``everyone`` was counted.
        """
        s = self.subjects
        subjects = codes if everyone else codes[s.rows[s.in_window(t0)]]
        events = codes[s.rows[s.counted(t0)]]
        counts = [np.bincount(who + 1, minlength=size + 1) for who in (subjects, events)]
        return np.column_stack(counts)[1:]

    @property
    def each(self) -> tuple[Study, ...]:
        """The studies of single data sets: this one, or those that it pools."""
        return (self,)

    def without_data(self) -> Study:
        """Return a study that knows no subject's values."""
        return Study(self.design, self.about)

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

    def other_variables(self) -> pd.DataFrame:
        """Return the variables that the formulas read beside the design's and the outcome's."""
        if self.frame is None or isinstance(self.design, ArrayDesign):
            return pd.DataFrame()
        left_side = outcome_codes(self.design.formula)
        outcome = [name for code in left_side for name in columns_in(code, self.frame)]
        return self.frame.drop(columns=[*outcome, *self.design.dtypes]).reset_index(
            drop=True
        )

    def rows(self, exog: Any, transform: bool = True) -> tuple[Array, pd.Index | None]:
        """Return rows of the design for new data, or the model's own, with their index."""
        if exog is None:
            return self.data.columns["exog"], self.index
        design = self.design if transform else ArrayDesign(self.about.exog_names)
        return design.matrix(exog)


class PooledStudy(Study):
    """Imputations of one study.

    It has their design, but no sample of its own. So nothing can pass off one imputation's
    answer as the pooled one: what needs subjects must go through ``each``, or be refused.
    """

    def __init__(self, about: Description, members: Sequence[Study]) -> None:
        super().__init__(members[0].design, about)
        self._members = tuple(members)

    @property
    def each(self) -> tuple[Study, ...]:
        """See :class:`Study`."""
        return self._members

    def without_data(self) -> Study:
        """See :class:`Study`."""
        return PooledStudy(self.about, [member.without_data() for member in self.each])

    @cached_property
    def observed_design(self) -> Array:
        """The rows of the design that are the same in every imputation."""
        first, *others = (member.data for member in self.each)
        x = first.columns["exog"]
        n_same = np.zeros(len(x), int)
        for other in others:
            ours, theirs = first.shared_with(other)
            n_same[ours] += (x[ours] == other.columns["exog"][theirs]).all(axis=1)
        return np.asarray(x[n_same == len(others)])

    @property
    def data(self) -> Sample:
        """An error."""
        raise UnavailableError(
            "This cannot be pooled: it reads the subjects' own values, which differ between "
            "imputations. Residuals, weights and checks of fit belong to each of the fits that "
            "were pooled, so ask those. To predict, pass the profiles to predict for."
        )
