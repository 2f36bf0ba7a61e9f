"""One factor of a design: its levels, its width, and whether it suits new data."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from contextlib import suppress
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from pandas.api.types import infer_dtype

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing
from qinact.inputs.formula.expressions import (
    bare_name,
    called,
    columns_in,
    evaluate,
    tree,
)
from qinact.inputs.formula.patsy_internals import coding, has_levels, unboxed

# Rows re-evaluated alone, to find terms that depend on the other rows.
PROBE_ROWS = 5
SPLINES = ("bs", "cr", "cc")


class Factor(patsy.EvalFactor):
    """A factor that is named as the user wrote it, but may run other code.

    Levels that no row has are dropped from its value, not from the columns that it reads.
    """

    def __init__(self, code: str, runs: str, origin: Any = None) -> None:
        super().__init__(code, origin)
        self.runs = runs

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        """See ``patsy.EvalFactor``."""
        return int(patsy.EvalFactor(self.runs).memorize_passes_needed(state, eval_env))

    def raw(self, state: dict[str, Any], data: pd.DataFrame) -> Array:
        """Return the plain values, whatever their levels."""
        with np.errstate(all="ignore"):
            return np.asarray(unboxed(super().eval(state, data)))

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        """See ``patsy.EvalFactor``. Once learnt, the state holds the ``levels``."""
        value = super().eval(memorize_state, data)
        values = unboxed(value)
        levels = memorize_state.get("levels")
        is_boxed = values is not value
        dtype = getattr(values, "dtype", None)
        if is_boxed and levels is not None and getattr(dtype, "kind", "") == "f":
            return patsy.builtins.C(
                _as_levels(values, levels), value.contrast, value.levels
            )
        # patsy reads a category a hundred times faster than whole numbers or text.
        is_coded = is_boxed and isinstance(values, pd.Series) and _is_plain(values)
        if not (is_coded or isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype)):
            return value
        values = pd.Categorical(values)
        if levels is None and is_boxed:
            levels = value.levels
        if levels is None:
            values = values.remove_unused_categories()
        else:
            known = pd.Index(list(levels), dtype=object, tupleize_cols=False)
            # A missing value has the code -1, which picks the last entry.
            recoding = np.r_[known.get_indexer(values.categories.astype(object)), -1]
            codes = recoding[values.codes]
            unseen = (codes < 0) & (values.codes >= 0)
            # As objects, patsy names the level that it did not expect.
            values = (
                np.asarray(values, object)
                if unseen.any()
                else pd.Categorical.from_codes(codes, known)
            )
        if not is_boxed:
            return values
        return patsy.builtins.C(values, value.contrast, value.levels)


def _is_plain(values: pd.Series) -> bool:
    """Say whether pandas and patsy would put these values' levels in the same order."""
    is_text = values.dtype == object and infer_dtype(values, skipna=False) == "string"
    return is_text or values.dtype.kind == "i"


def _as_levels(values: Any, levels: tuple[Any, ...]) -> Array:
    """Give a number that is no level the one that it equals as float32, if there is one."""
    numbers = np.array(values, float)
    known = np.array([level for level in levels if isinstance(level, Real)], float)
    with np.errstate(over="ignore"):
        for number in np.setdiff1d(numbers, known):
            same = known[known.astype(np.float32) == np.float32(number)]
            if len(same) == 1 and number % 1:
                numbers[numbers == number] = same[0]
    return numbers


def declared_width(code: str, frame: pd.DataFrame, constants: Mapping[str, Any]) -> int:
    """Return the columns that a factor's splines ask for, without building them."""
    sizes = [1]
    for call in ast.walk(tree(code)):
        if isinstance(call, ast.Call) and called(call) in SPLINES:
            given = [k.value for k in call.keywords if k.arg in ("df", "knots", "degree")]
            for node in [*call.args[1:3], *given]:
                with suppress(ValueError, TypeError):
                    value = evaluate(ast.unparse(node), frame, constants)
                    sizes.append(len(value) if np.ndim(value) else int(value))
    return prod(sizes) if called(tree(code)) == "te" else max(sizes)


def width(code: str, value: Any) -> tuple[int, bool]:
    """Check a factor's value. Return its levels or columns, and whether it has levels."""
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):
        raise ValueError(
            f"Covariate {code} holds dates or durations. Convert it to a number, such "
            "as the calendar year or a count of days."
        )
    is_period = isinstance(getattr(value, "dtype", None), pd.PeriodDtype)
    if not (is_period or has_levels(value)):
        return (np.shape(value)[1] if np.ndim(value) == 2 else 1), False
    values = unboxed(value)
    levels = getattr(value, "levels", None)
    if levels is None:
        values = (
            values if isinstance(values, pd.Series | pd.Categorical) else np.ravel(values)
        )
        levels = pd.Series(values).dropna().unique()
    if unboxed(value) is not value:
        _check_contrast(code, value.contrast, levels)
    return len(levels), True


def _check_contrast(code: str, contrast: Any, levels: Any) -> None:
    if isinstance(contrast, str | bytes | Real):
        x = ast.unparse(getattr(tree(code), "args", [ast.Name("x")])[0])
        raise ValueError(
            f"In {code}, the second argument must be a contrast. To make {contrast!r} the "
            f"reference level, write C({x}, Treatment({contrast!r}))."
        )
    chosen = getattr(contrast, "reference", getattr(contrast, "omit", None))
    if (
        isinstance(chosen, int | np.integer)
        and chosen >= 0
        and chosen not in list(levels)
    ):
        texts = [str(v.decode() if isinstance(v, bytes) else v) for v in levels]
        if str(chosen) in texts or (chosen and all(isinstance(v, Real) for v in levels)):
            warn(
                "level read as a position",
                code,
                f"In {code}, {chosen} is not one of the levels ({listing(levels)}), so it is "
                "read as a position, counting from 0. To name a level, write it as it is listed.",
            )


def named_reference(info: patsy.FactorInfo, frame: pd.DataFrame) -> int | None:
    """Return the position of the level that a factor's contrast codes as zeros, if any."""
    if not info.categories or bare_name(tree(info.factor.code)):
        return None
    with np.errstate(all="ignore"):
        contrast = getattr(info.factor.eval(info.state, frame), "contrast", None)
    if contrast is None:
        return None
    zeros = np.flatnonzero(~coding(list(info.categories), contrast).any(axis=1))
    return int(zeros[0]) if len(zeros) else None


def has_one_sum(info: patsy.FactorInfo, frame: pd.DataFrame) -> bool:
    """Say whether a factor's columns add up to a constant, as those of ``cr`` do."""
    some = frame.iloc[:: len(frame) // 20_000 + 1].reset_index(drop=True)
    sums = info.factor.raw(info.state, some).astype(float).sum(axis=1)
    return bool(np.ptp(sums) < 1e-9 * abs(sums[0]))


def is_stable(factor: Factor, state: dict[str, Any], frame: pd.DataFrame) -> bool:
    """Say whether a factor gives a row the same value whatever the other rows are."""
    if bare_name(tree(factor.code)):
        return True
    whole = factor.raw(state, frame)
    # Each column's extremes too: alone, they are neither past the median nor coded last.
    ends = set()
    for name in columns_in(factor.code, frame):
        values = frame[name]
        ranks = (
            values.to_numpy() if values.dtype.kind in "ifb" else pd.factorize(values)[0]
        )
        ranks = np.nan_to_num(ranks)
        ends |= {ranks.argmin(), ranks.argmax(), values.isna().to_numpy().argmax()}
    spread = np.linspace(0, len(frame) - 1, PROBE_ROWS).astype(int)
    try:
        return all(
            same_values(
                factor.raw(state, frame.iloc[rows].reset_index(drop=True)), whole[rows]
            )
            for rows in [list(spread), *([row, row] for row in ends)]
        )
    except (patsy.PatsyError, ValueError):
        return False


def same_values(a: Array, b: Array) -> bool:
    """Say whether two evaluations agree, to within rounding."""
    if (
        a.shape != b.shape
        or "f" not in (a.dtype.kind, b.dtype.kind)
        or "O" in (a.dtype.kind, b.dtype.kind)
    ):
        return bool(np.array_equal(a, b))
    scale = np.abs(b[np.isfinite(b)]).max(initial=0)
    return bool(np.allclose(a, b, rtol=1e-7, atol=1e-10 * scale, equal_nan=True))
