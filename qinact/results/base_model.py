"""A study, as the model that statsmodels' tools expect."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from qinact.common.compat import attach_design
from qinact.estimation.solvers.links import Link
from qinact.inputs.formula.design import FormulaDesign
from qinact.records.kinds import QUANTILE
from qinact.results.saveable import Saved
from qinact.study import Study


class BaseModel(Saved, Model):
    """Holds a study, and mirrors it in the attributes that statsmodels reads."""

    link: Link = QUANTILE.link  # that of the results which hold this model

    @classmethod
    def of(cls, study: Study) -> Any:
        """Make a model of data that is already validated."""
        model = cls.__new__(cls)
        BaseModel.__init__(model, study)
        return model

    def without_data(self) -> Any:
        """Return a model that knows no subject's values."""
        return self.of(self.study.without_data())

    def __init__(self, study: Study) -> None:
        self.study = study
        about = study.about
        design = study.design
        sample = study.sample
        names = about.exog_names
        # statsmodels cannot start without a row. A made-up one is taken out again below.
        endog: Any = np.zeros(1)
        exog: Any = np.zeros((1, len(names)))
        if sample is not None:
            endog, exog = sample.columns["endog"], sample.columns["exog"]
        if about.is_pandas:
            index = None if sample is None else sample.index
            endog = pd.Series(endog, index, name=about.time_name, copy=False)
            exog = pd.DataFrame(exog, index, names, copy=False)
        Model.__init__(self, endog, exog, hasconst=False)
        self.data.ynames = about.time_name
        self.data.xnames = list(names)
        if sample is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None

        self.k_constant = self.data.k_constant = int(about.has_constant)
        self.nobs = about.nobs
        if isinstance(design, FormulaDesign):
            self.formula = self.data.formula = design.formula
            self.data.frame = study.frame
            attach_design(self.data, design.terms())

    def _get_init_kwds(self) -> dict[str, Any]:
        raise ValueError(
            "Tools that rebuild a model from endog and exog, such as Mediation, cannot use "
            "this one: they would not keep the status and weights in step with the rows. "
            "Resample the data frame and call quantinact on it instead."
        )
