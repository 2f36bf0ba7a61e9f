"""The options of a model, as the user gave them. Reading the data checks them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from qinact.inputs.roles import ROLES


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of ``QuantInact``, whose docstring describes them."""

    # A value for each subject. These are the roles.
    endog: Any = None
    exog: Any = None
    status: Any = None
    entry: Any = None
    id: Any = None
    weights: Any = None
    groups: Any = None
    survey_strata: Any = None
    censor_strata: Any = None
    censor_exog: Any = None
    matching: Any = None  # the columns that time_lost's life table reads

    t0: Any = None
    start: Any = None
    unit: Any = None
    cause: Any = None
    by_cause: bool = False  # only time_lost has it
    censored: Any = 0
    ties: str = "events_first"
    resolution: Any = None
    rounding: str | None = None
    missing: str = "none"

    def by_role(self) -> dict[str, Any]:
        """Return the per-subject arguments that were given."""
        values = {role: getattr(self, role) for role in ROLES}
        return {role: given for role, given in values.items() if given is not None}

    @property
    def names_censoring_model(self) -> bool:
        """Whether the user chose the weights."""
        return self.censor_strata is not None or self.censor_exog is not None


@dataclass(frozen=True, kw_only=True)
class FormulaOptions(Options):
    """The arguments of ``QuantInact.from_formula``."""

    formula: str
    data: Any
    subset: Any = None
    drop_cols: Any = None
    censor_formula: str | None = None
    missing: str = "drop"

    @property
    def names_censoring_model(self) -> bool:
        """See :class:`Options`."""
        return self.censor_formula is not None or super().names_censoring_model
