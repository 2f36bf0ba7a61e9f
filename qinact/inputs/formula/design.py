"""The right side of a formula: learnt from the data once, then applied to any."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import NotEstimableError, listing, suggestion
from qinact.inputs import columns, frames, missing, spelling
from qinact.inputs.arguments import MAX_COLUMNS
from qinact.inputs.arrays import keep_plain
from qinact.inputs.formula import arithmetic, expressions, factors, tracing
from qinact.inputs.formula.expressions import bare_name, called, columns_in, tree
from qinact.inputs.formula.factors import Factor
from qinact.inputs.formula.parsing import factor_codes
from qinact.inputs.formula.patsy_internals import explained
from qinact.inputs.formula.probes import Fingerprint
from qinact.inputs.missing import has_no_gap

# The design is built from this many values at a time, since patsy copies them twice.
BUILD_ELEMENTS = 2**21


@dataclass(frozen=True)
class FormulaDesign:
    """patsy's design, with what is needed to apply it safely to new data."""

    formula: str
    info: patsy.DesignInfo
    constants: dict[str, Any]
    # For each column used: its categorical dtype, or the kind of its NumPy dtype.
    dtypes: dict[str, pd.CategoricalDtype | str]
    dropped: list[str]
    # Terms such as I(age - age.mean()), which mean something else on new data.
    unstable: list[str]
    # Of the factors that use the caller's objects. An old file may have none.
    fingerprints: dict[str, Fingerprint] | None
    # For each factor whose contrast names a reference level, the position of that level.
    references: dict[str, int]
    # The factors of several columns that add up to a constant. An old file doesn't say.
    unit_sums: list[str] | None
    # What a saved file could not bring back, and what it took on trust.
    unavailable: tuple[str, ...] = ()
    unverified: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        """The columns of the design."""
        return [name for name in self.info.column_names if name not in self.dropped]

    def terms(self) -> patsy.DesignInfo | None:
        """Return the design of the kept columns, or None if a term lost only some."""
        if not self.dropped:
            return self.info
        slices = self.info.term_name_slices.items()
        kept = [
            t for t, s in slices if set(self.info.column_names[s]) - set(self.dropped)
        ]
        subset = self.info.subset(kept)
        return subset if subset.column_names == self.names else None

    def as_stored(self, frame: pd.DataFrame, exog: Array) -> pd.DataFrame:
        """Return the frame to keep beside the design that was built from it.

        Its categories have the fit's levels, for tools that learn them again. Columns that
        are in the design as they are share its memory, and can't be changed.
        """
        kept = dict(frame.items())
        exog = exog.view()
        exog.flags.writeable = False
        for name, dtype in self.dtypes.items():
            if not isinstance(dtype, str) and frame[name].dtype == "category":
                kept[name] = frame[name].cat.set_categories(dtype.categories)
            elif dtype == "f" and name in self.names and name.isidentifier():
                kept[name] = pd.Series(
                    exog[:, self.names.index(name)], frame.index, copy=False
                )
        return pd.DataFrame(kept, copy=False)

    def term_columns(self) -> dict[str, list[int]]:
        """Return the positions of each term's coefficients."""
        position = {n: j for j, n in enumerate(self.names)}
        names = self.info.column_names
        slices = self.info.term_name_slices.items()
        terms = {
            term: [position[n] for n in names[span] if n in position]
            for term, span in slices
        }
        return {term: kept for term, kept in terms.items() if kept}

    def has_levels(self, variable: str) -> bool:
        """Say whether a variable's own values are a factor's levels, as in C(grade)."""
        nodes = (
            tree(f.code) for f, info in self.info.factor_infos.items() if info.categories
        )
        inner = (
            n.args[0] if isinstance(n, ast.Call) and called(n) == "C" else n
            for n in nodes
        )
        return variable in map(bare_name, inner)

    def matrix(
        self, exog: Any, changed: Collection[str] | None = None
    ) -> tuple[Array, pd.Index]:
        """Return new rows of the design, NaN where incomplete, and their index.

        ``changed`` says that they are the fitted subjects, with only these columns changed.
        """
        self.check_applies(changed)
        if isinstance(exog, pd.Series):
            is_row = exog.name not in self.dtypes
            exog = exog.to_frame().T if is_row else exog.to_frame()
        data = frames.as_frame(exog, "exog")
        used = pd.DataFrame(index=pd.RangeIndex(len(data)))
        for name in self.dtypes:
            values = frames.column(
                data, expressions.find_column(data, name), "prediction"
            )
            used[name] = values.reset_index(drop=True)
        if gaps := missing.of_columns(used):
            every_row = np.ones(len(data), bool)
            gaps = tracing.gaps_in(
                factor_codes(self.info.terms),
                self._as_fitted(used, every_row),
                self.constants,
            )
        complete = has_no_gap(gaps, len(data))

        matrix = np.full((len(data), len(self.names)), np.nan)
        if complete.any():
            frame = self._as_fitted(used, complete)
            self.check_unchanged(frame)
            matrix[complete] = self.build(frame)
        return matrix, data.index

    def check_applies(self, changed: Collection[str] | None) -> None:
        """Refuse new rows, or new values in these columns, if the terms would misread them."""
        if self.unavailable:
            raise ValueError(
                f"The formula uses {listing(self.unavailable)}, which could not be "
                "restored from the saved file. Define or install it under that name, "
                "exactly as it was for the fit, then load the file again."
            )
        if self.unverified:
            warn(
                "unverified function",
                "",
                f"The formula uses {listing(self.unverified)}, taken from this script. The file "
                "is too old to check it: predictions are right only if it is as it was.",
            )
        unstable = [
            code
            for code in self.unstable
            if changed is None or any(n in changed for n, _ in expressions.names_in(code))
        ]
        if unstable:
            raise ValueError(
                f"Cannot predict for new data: {listing(unstable)} depends on the "
                "other rows, so it would not mean what it meant in the fit. Use center(), "
                "standardize() or fixed numbers, or compute it as a column first."
            )

    def reading(self, variables: Collection[str]) -> FormulaDesign:
        """Return the design of the terms that read any of these variables, coded as they are."""
        terms = [
            term.name()
            for term in self.info.terms
            if any(
                name in variables and not is_function
                for factor in term.factors
                for name, is_function in expressions.names_in(factor.code)
            )
        ]
        return replace(self, info=self.info.subset(terms))

    def factor_info(self, code: str) -> patsy.FactorInfo:
        """Return what was learnt of the factor that has this code."""
        (info,) = (i for i in self.info.factor_infos.values() if i.factor.code == code)
        return info

    def values_of(self, code: str, frame: pd.DataFrame) -> Array:
        """Evaluate one number of the design on made-up rows. It is NaN where it cannot be."""
        info = self.factor_info(code)
        if code not in self.unstable and not self.unavailable:
            with suppress(patsy.PatsyError, ValueError):
                return info.factor.raw(info.state, frame).astype(float).ravel()
        return np.full(len(frame), np.nan)

    def borrowed(self, code: str) -> list[str]:
        """List the caller's functions and values that a factor uses."""
        return _borrowed(code, self.constants)

    def check_unchanged(self, frame: pd.DataFrame) -> None:
        """Refuse a function of the user's that now gives these rows other values."""
        for factor, info in self.info.factor_infos.items():
            known = (self.fingerprints or {}).get(factor.code)
            if known and known.differs(factor, info.state, frame):
                raise ValueError(
                    f"The formula uses {listing(self.borrowed(factor.code))}, which could not be "
                    f"restored to what it was: {factor.code} no longer gives the values that were "
                    "fitted. Put back the function, and any variable that it reads, or fit again."
                )

    def _as_fitted(self, used: pd.DataFrame, rows: Array) -> pd.DataFrame:
        used = keep_plain(used, rows)
        converted = {
            name: _as_fitted(used[name], dtype) for name, dtype in self.dtypes.items()
        }
        return pd.DataFrame(converted, used.index, copy=False)

    def build(self, frame: pd.DataFrame) -> Array:
        """Return the design of complete rows whose dtypes are those of the fit."""
        matrix = np.empty((len(frame), len(self.names)))
        step = (
            len(frame)
            if self.unstable
            else max(BUILD_ELEMENTS // max(matrix.shape[1], 1), 1)
        )
        for start in range(0, len(frame), step):
            rows = slice(start, start + step)
            piece = (
                frame if step >= len(frame) else frame.iloc[rows].reset_index(drop=True)
            )
            self._fill(piece, matrix[rows])
        if not np.isfinite(matrix.sum()):
            for name, values in zip(self.names, matrix.T, strict=True):
                columns.numbers(pd.Series(values, name=name), "design")
        return matrix

    def _fill(self, frame: pd.DataFrame, out: Array) -> None:
        terms = [[factor.code for factor in term.factors] for term in self.info.terms]
        is_plain = all(
            len(t) < 2
            and all(c.isidentifier() and self.dtypes.get(c) in ("i", "f") for c in t)
            for t in terms
        )
        # Through patsy, this would take a third of a small model's time.
        if is_plain and terms and not self.dropped:
            out.T[:] = [
                frame[t[0]].to_numpy() if t else np.ones(len(frame)) for t in terms
            ]
            return
        with explained(), np.errstate(all="ignore"):
            (built,) = patsy.build_design_matrices(
                [self.info], frame, _LevelsOnly("raise")
            )
        kept = [name not in self.dropped for name in self.info.column_names]
        out[:] = np.asarray(built)[:, kept if self.dropped else slice(None)]


def _as_fitted(values: pd.Series, dtype: pd.CategoricalDtype | str) -> pd.Series:
    if values.dtype == "category":
        values = columns.plain(values.astype(object))
    absent = columns.is_missing(values)
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories.astype(object)
        codes = levels.get_indexer(pd.Index(values, dtype=object))
        if (unseen := (codes < 0) & ~absent).any():
            raise ValueError(
                f"Column {values.name!r} holds {listing(values[unseen].unique())}, a "
                f"level that the fit never saw. Use one of {listing(levels, 12)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype), name=values.name)
    if dtype in "iuf" and values.dtype.kind != dtype:
        numbers = np.full(len(values), np.nan)
        numbers[~absent] = (
            columns.numbers(values[~absent], "exog") if not absent.all() else 0
        )
        is_whole = (
            dtype != "f" and not (numbers % 1).any() and np.abs(numbers).max() < 2**53
        )
        return pd.Series(numbers.astype(int) if is_whole else numbers, name=values.name)
    if dtype == "b" and values.isin([0, 1]).all():
        return values.astype(bool)
    return values.astype(object) if dtype == "O" and absent.all() else values


def learn(
    formula: str,
    terms: list[patsy.Term],
    frame: pd.DataFrame,
    constants: dict[str, Any],
    drop_cols: Any = None,
    *,
    builds: bool = True,
) -> tuple[FormulaDesign, pd.DataFrame]:
    """Learn levels and transforms from complete, plain data.

    Return the matrix too or, unless it ``builds`` that, a column of ones.
    """
    codes = factor_codes(terms)
    if patsy.INTERCEPT in terms and any(
        term.factors and term.name() == "Intercept" for term in terms
    ):
        raise ValueError(
            "The formula's own constant is named Intercept. Write Q('Intercept')."
        )
    frame = _prepare(codes, frame)
    _check_width(
        terms, {c: (factors.declared_width(c, frame, constants), False) for c in codes}
    )
    runs = {}
    widths = {}
    for code in codes:
        if bare_name(tree(code)) in frame:
            real = code
            value = expressions.evaluate(code, frame, constants)
        else:
            arithmetic.check_operators(code, frame, constants)
            expressions.check_quoted_labels(code, frame)
            real, value = arithmetic.as_real(code, frame, constants)
        runs[code] = expressions.unshadowed(real, frame)
        widths[code] = factors.width(code, value)
    _check_width(terms, widths)
    terms = [
        patsy.Term(Factor(f.code, runs[f.code], f.origin) for f in t.factors)
        for t in terms
    ]
    with explained(), np.errstate(all="ignore"):
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([frame]), expressions.environment(constants), "raise"
        )

    dropped = [] if drop_cols is None else [drop_cols]
    if pd.api.types.is_list_like(drop_cols):
        dropped = [str(name) for name in drop_cols]
    for name in set(dropped) - set(info.column_names):
        hint = suggestion(name, info.column_names)
        raise ValueError(f"drop_cols names {name!r}, which the design lacks.{hint}")
    if len(info.column_names) > MAX_COLUMNS:
        slices = info.term_name_slices
        widest = max(
            reversed(slices), key=lambda term: slices[term].stop - slices[term].start
        )
        raise _too_wide(widest, f"helps to make {len(info.column_names):,} columns")

    unstable = []
    fingerprints = {}
    references = {}
    unit_sums = []
    for factor, learnt in info.factor_infos.items():
        learnt.state["levels"] = learnt.categories
        if (reference := factors.named_reference(learnt, frame)) is not None:
            references[factor.code] = reference
        if (learnt.num_columns or 1) > 1 and factors.has_one_sum(learnt, frame):
            unit_sums.append(factor.code)
        if not factors.is_stable(factor, learnt.state, frame):
            unstable.append(factor.code)
        elif _borrowed(factor.code, constants):
            read = frame[columns_in(factor.code, frame)]
            if found := Fingerprint.of(factor, learnt.state, read):
                fingerprints[factor.code] = found
    dtypes = {str(name): _dtype(info, frame, name) for name in frame}
    design = FormulaDesign(
        formula,
        info,
        constants,
        dtypes,
        dropped,
        unstable,
        fingerprints,
        references,
        unit_sums,
    )
    if not builds:
        return design, pd.DataFrame({"Intercept": np.ones(len(frame))})
    return design, pd.DataFrame(design.build(frame), columns=design.names, copy=False)


def _borrowed(code: str, constants: Mapping[str, Any]) -> list[str]:
    return [
        name
        for name, _ in expressions.names_in(code)
        if name in constants
        and constants[name] is not expressions.USUAL_MODULES.get(name)
    ]


def _dtype(
    info: patsy.DesignInfo, frame: pd.DataFrame, name: str
) -> pd.CategoricalDtype | str:
    """Return as little of a column's dtype as new data needs. Categories may be IDs."""
    values = frame[name]
    if values.dtype != "category":
        return str(values.dtype.kind)
    readers = [
        f for f in info.factor_infos.values() if name in columns_in(f.factor.code, frame)
    ]
    inner = [f for f in readers if not bare_name(tree(f.factor.code))]
    labels = columns.plain(values.astype(object)) if inner else values
    try:
        if not all(
            factors.same_values(
                f.factor.raw(f.state, frame),
                f.factor.raw(f.state, frames.with_columns(frame, {name: labels})),
            )
            for f in inner
        ):
            return values.dtype
    except patsy.PatsyError:
        return values.dtype
    seen = values.cat.remove_unused_categories().dtype
    is_shown = any(set(seen.categories) <= set(f.categories or ()) for f in readers)
    return seen if is_shown else str(labels.dtype.kind)


def _prepare(codes: list[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns in use, and check those that will become categories."""
    bare = {bare_name(tree(code)) for code in codes}
    inside = {
        n for code in codes if not bare_name(tree(code)) for n in columns_in(code, frame)
    }
    kept = {}
    for name, values in frame.items():
        if name not in bare | inside:
            continue
        if name in bare and values.dtype == object:
            columns.check_not_numbers(values)
        spelling.check_labels(values)
        # patsy reads a category a hundred times faster than text.
        is_factor = values.dtype.kind == "O" and name not in inside
        kept[name] = values.astype("category") if is_factor else values
    return pd.DataFrame(kept, index=frame.index, copy=False)


def _check_width(terms: list[patsy.Term], widths: Mapping[str, tuple[int, bool]]) -> None:
    """Refuse a design that is too wide, from each factor's size and whether it has levels."""
    least = {}
    for term in terms:
        sizes = [widths[factor.code] for factor in term.factors]
        if (count := prod(size for size, _ in sizes)) > MAX_COLUMNS:
            kind = "levels" if any(has_levels for _, has_levels in sizes) else "columns"
            raise _too_wide(term.name(), f"has {count:,} {kind}")
        least[term.name()] = prod(size - has_levels for size, has_levels in sizes)
    if (total := sum(least.values())) > MAX_COLUMNS:
        raise _too_wide(
            max(reversed(least), key=least.__getitem__),
            f"helps to make {total:,} columns",
        )


def _too_wide(term: str, size: str) -> NotEstimableError:
    return NotEstimableError(
        f"Term {term!r} {size}, past the limit of {MAX_COLUMNS} columns. Use fewer levels, "
        "knots or interactions. If it is an ID, take it out of the formula; to allow for "
        "clustering, pass it as groups=."
    )


class _LevelsOnly(patsy.NAAction):
    """Leave numbers unchecked: patsy is slow at it, and doesn't name the column."""

    def is_numerical_NA(self, arr: Any) -> Array:
        return np.zeros(len(arr), bool)
