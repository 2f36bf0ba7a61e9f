"""Reasons to refuse or doubt pooling: the fits must be one analysis of the same subjects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs.formula.design import FormulaDesign
from qinact.inputs.formula.parsing import outcome_codes
from qinact.inputs.formula.patsy_internals import learnt, transforms
from qinact.inputs.formula.terms import variables_in
from qinact.inputs.sample import Sample
from qinact.records import Description, GroupEstimate, QuantileEstimate
from qinact.study import Study

SAME_CALL = "Make the same call on every imputed data set."
SAME_SUBJECTS = (
    "Pool fits of the same subjects, and impute every variable that the model reads. To choose "
    "subjects by an imputed variable, pass each whole data set with the same subset=. If the "
    "times are imputed ages, start= chooses by them, so use the time since entry."
)
SAME_LEVELS = (
    "Give it the same levels in every data set: merge a level that is sometimes absent, and group "
    "a number at fixed limits, with pd.cut and not pd.qcut."
)
SAME_CAUSES = f"{SAME_CALL} If a cause is sometimes absent, merge it with another."
FIXED_NUMBERS = (
    "Its coefficients then mean something else in each fit. Write it with fixed numbers, as in "
    "bs(x, knots=[50, 60], lower_bound=20, upper_bound=95) or I((x - 50) / 10)."
)
# Imputations of one subset share at least this much of it, or they are other people.
LEAST_SHARED = 0.5
# Imputing moves subjects both ways. So it is no chance if more than this many go just one way.
BY_CHANCE = 10
# The options that name a column.
ROLES = [
    "entry",
    "id",
    "weights",
    "groups",
    "survey_strata",
    "censor_strata",
    "censor_exog",
]


class Analysis(NamedTuple):
    """One imputation's fit, grid or table."""

    kind: str
    about: Description
    records: Sequence[Any]
    study: Study | None  # a table has none

    @property
    def sample(self) -> Sample | None:
        """Its subjects, unless it is a table or has lost its data."""
        return None if self.study is None else self.study.sample


class Setting(NamedTuple):
    """Something that every imputation's analysis must share."""

    name: str
    value: Any
    fix: str = SAME_CALL


def check(analyses: Sequence[Analysis]) -> Iterator[Doubt]:
    """Refuse analyses that differ in more than their imputed values, and yield any doubts."""
    first, *others = analyses
    # Subsets of one table may follow an imputed variable.
    n_rows = {each.about.n_rows for each in analyses}
    are_subsets = len(n_rows) == 1 and None not in n_rows
    sizes_differ = len({each.about.nobs for each in analyses}) > 1
    expected = list(_settings(first, are_subsets))
    n_other_outcomes = 0
    for number, other in enumerate(others, 2):
        # The first difference is refused, so the two lists keep in step until then.
        for ours, theirs in zip(expected, _settings(other, are_subsets), strict=False):
            if ours.value != theirs.value:
                a, b = _shown(ours.value, theirs.value), _shown(theirs.value, ours.value)
                raise ValueError(
                    f"Fits 1 and {number} differ in {ours.name}: {a} against {b}. {ours.fix}"
                )
        if sizes_differ:
            _check_complete(first.about, other.about, number)
        if first.study is not None and other.study is not None:
            _check_learnt(first.study, other.study, number)
        count = _other_outcomes(first, other, number, are_subsets, sizes_differ)
        n_other_outcomes = max(n_other_outcomes, count)
    if n_other_outcomes:
        yield Doubt(
            "outcomes differ",
            "",
            f"The time or status of up to {n_other_outcomes:,} subjects differs between the pooled "
            "fits. That is right only if you imputed it. Otherwise they are not fits of the same "
            "subjects and outcome.",
        )
    if all(_same_estimates(first, other) for other in others):
        yield Doubt(
            "identical fits",
            "",
            f"All {len(analyses)} fits are identical, so missing data adds no variance. That "
            "is right only if the model reads no imputed value. Otherwise check that each fit had "
            "its own data set: some imputers return one frame, and change it in place.",
        )


def _settings(analysis: Analysis, is_subset: bool) -> Iterator[Setting]:
    kind, about, records, study = analysis
    yield Setting("kind", kind)
    yield Setting("t0", sorted({float(f"{fit.t0:.10g}") for fit in records}))
    first = records[0]
    yield Setting("small_sample", first.small_sample)
    if isinstance(first, GroupEstimate):
        yield Setting("q", first.quantiles)
        causes = list(dict.fromkeys(fit.cause for fit in records))
        yield Setting("their causes", causes, SAME_CAUSES)
        yield Setting("their groups", first.labels, SAME_LEVELS)
        yield Setting("the reference", first.labels[first.reference])
    else:
        yield Setting("measure", first.kind.name)
        yield Setting("link", first.kind.link.name)
    if isinstance(first, QuantileEstimate):
        yield Setting("q", sorted({float(f"{fit.q:.10g}") for fit in records}))
        yield Setting("method", first.method)
    if study is not None and isinstance(design := study.design, FormulaDesign):
        outcome = ["".join(code.split()) for code in outcome_codes(design.formula)]
        yield Setting("the outcome", outcome)
        yield Setting("terms", design.info.term_names)
        for factor, info in sorted(design.info.factor_infos.items(), key=str):
            levels = list(info.categories or ())
            yield Setting(f"the levels of {factor.code}", levels, SAME_LEVELS)
    yield Setting("terms", about.exog_names)
    yield Setting("the time", about.time_name)
    yield Setting("start", about.start)
    yield Setting("unit", about.time_unit)
    yield Setting("cause", about.cause)
    yield Setting("ties", about.ties)
    yield Setting("resolution", about.resolution)
    yield Setting("rounding", about.rounding)
    yield Setting("population", about.population)
    yield Setting("the checksum of the life table", about.population_checksum)
    for role in ROLES:
        name = "the censoring covariates" if role == "censor_exog" else role
        yield Setting(name, about.names.get(role, []))
    if not is_subset:
        yield Setting("the number of subjects", about.nobs, SAME_SUBJECTS)
    counts = [] if about.psu_counts is None else sorted(about.psu_counts.tolist())
    yield Setting("the PSUs in each stratum", counts)
    yield Setting("the model of the weights", [fit.weight_model.value for fit in records])


def _shown(value: Any, other: Any) -> str:
    """Write a setting. Of a long list, only what the other lacks is told, if it lacks any."""
    if not isinstance(value, list):
        return repr(value)
    if len(value) > 6 and (apart := [each for each in value if each not in other]):
        return f"{listing(apart)} among {len(value)}"
    return listing(value) or "none"


def _check_complete(ours: Description, theirs: Description, number: int) -> None:
    """Refuse a fit that lost far more rows to missing values, as the data before imputing does."""
    fewer, more = sorted([ours, theirs], key=lambda about: about.n_dropped)
    if more.n_dropped > 2 * fewer.n_dropped + BY_CHANCE:
        raise ValueError(
            f"Fits 1 and {number} differ in the rows that were dropped, for missing values in "
            f"{listing(more.n_missing)}: {ours.n_dropped} against {theirs.n_dropped}. Impute every "
            "variable that the model reads, and leave out the data as it was before imputing."
        )


def _check_learnt(first: Study, other: Study, number: int) -> None:
    """Refuse a term that learnt other knots, centres or limits from each data set."""
    ours, theirs = first.design, other.design
    if not (isinstance(ours, FormulaDesign) and isinstance(theirs, FormulaDesign)):
        return
    for factor in ours.info.factor_infos:
        code = factor.code
        verb = "differ"
        is_same = _equal(_learnt(ours, code), _learnt(theirs, code))
        if is_same and code in (*ours.unstable, *theirs.unstable):
            # It depends on the other rows in some unknown way, so they must be the same rows.
            names = variables_in(ours, [code])
            has_data = first.sample is not None and other.sample is not None
            verb = "differ" if has_data else "have no data left, and may differ"
            is_same = has_data and _equal(
                _sorted_values(first, names), _sorted_values(other, names)
            )
        if not is_same:
            raise ValueError(
                f"Fits 1 and {number} {verb} in the knots, centre or limits of {code}, which it "
                f"takes from the data or from your variables. {FIXED_NUMBERS}"
            )


def _learnt(design: FormulaDesign, code: str) -> list[Any]:
    borrowed = (design.constants[name] for name in design.borrowed(code))
    return [*map(learnt, transforms(design.factor_info(code))), *borrowed]


def _sorted_values(study: Study, names: list[str]) -> list[Array]:
    covariates = study.covariates()
    return [covariates[name].sort_values().to_numpy() for name in names]


def _equal(a: Any, b: Any) -> bool:
    """Compare nested values, up to rounding. Objects that cannot be compared count as equal."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    if isinstance(a, str | set | frozenset):
        return bool(a == b)
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        size = np.abs(np.nan_to_num(a, posinf=0, neginf=0) * 1.0).max(initial=0)
        return bool(np.allclose(a, b, rtol=0, atol=1e-10 * size, equal_nan=True))
    return not a.ndim or bool(np.all((a == b) | (pd.isna(a) & pd.isna(b))))


def _other_outcomes(
    first: Analysis, other: Analysis, number: int, are_subsets: bool, sizes_differ: bool
) -> int:
    """Count the subjects whose outcome differs, and refuse what look like other subjects."""
    ours, theirs = first.sample, other.sample
    # Without common labels, only the sorted times can show whom subsets of other sizes share.
    if (
        ours is None
        or theirs is None
        or (sizes_differ and not _share_labels(ours, theirs))
    ):
        count = _other_exits(first, other, number)
        return 0 if sizes_differ else max(count, _other_counts(first.about, other.about))
    a, b = (
        np.column_stack([each.columns["endog"], each.columns["status"]])
        for each in (ours, theirs)
    )
    here, there = ours.shared_with(theirs)
    if _weigh_others(ours, theirs):
        raise _other_subjects(number)
    if np.array_equal(a[np.lexsort(a.T)], b[np.lexsort(b.T)]):
        return 0
    count = int(np.sum((a[here] != b[there]).any(axis=1)))
    fewer, more = sorted([len(a), len(b)])
    is_nested = len(here) == fewer < more - BY_CHANCE
    least = LEAST_SHARED * fewer if are_subsets else more
    if len(here) < least or is_nested or count > len(here) / 2:
        raise _other_subjects(number)
    return count


def _weigh_others(ours: Sample, theirs: Sample) -> bool:
    """Say whether weights of 0 leave two samples of the same labels with few in common."""
    if "weights" not in ours.columns or not _share_labels(ours, theirs):
        return False
    here, there = ours.shared_with(theirs)
    a, b = ours.columns["weights"][here] > 0, theirs.columns["weights"][there] > 0
    return bool(np.sum(a & b) < LEAST_SHARED * min(a.sum(), b.sum()))


def _share_labels(ours: Sample, theirs: Sample) -> bool:
    is_unique = ours.index.is_unique and theirs.index.is_unique
    return bool(is_unique and ours.index.isin(theirs.index).any())


def _other_counts(ours: Description, theirs: Description) -> int:
    """Return how many statuses must differ, to judge by their counts alone."""
    return max(
        abs(ours.n_censored - theirs.n_censored),
        abs(ours.n_competing - theirs.n_competing),
    )


def _other_exits(first: Analysis, other: Analysis, number: int) -> int:
    """Count the times that differ, if they were kept and are not placed within a step."""
    found = [each for each in map(_exits, (first, other)) if each is not None]
    if len(found) < 2 or first.about.resolution:
        return 0
    fewer, more = sorted(found, key=len)
    count = int(np.sum(~np.isin(fewer, more)))
    is_nested = not count and len(np.setdiff1d(more, fewer)) > BY_CHANCE
    if count > len(fewer) * (1 - LEAST_SHARED) or is_nested:
        raise _other_subjects(number)
    return count


def _exits(analysis: Analysis) -> Array | None:
    if analysis.study is not None:
        return None if analysis.sample is None else analysis.sample.columns["endog"]
    follow_up = analysis.records[0].follow_up
    return (
        None if follow_up is None else np.concatenate([exits for _, exits in follow_up])
    )


def _other_subjects(number: int) -> ValueError:
    return ValueError(
        f"Fits 1 and {number} differ in their subjects, by their labels, times or weights. "
        f"{SAME_SUBJECTS}"
    )


def _same_estimates(first: Analysis, other: Analysis) -> bool:
    def estimates(fit: Any) -> list[Array]:
        return [
            each.estimates for each in vars(fit).values() if isinstance(each, Uncertainty)
        ]

    return _equal(*([estimates(fit) for fit in each.records] for each in (first, other)))
