"""A fingerprint of what a formula's borrowed functions compute, free of subjects' data.

A loaded file may find another function or table under the same name. Evaluating it
on made-up rows shows whether it is the one that was fitted.
"""

from __future__ import annotations

from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qinact.inputs.formula.factors import Factor

N_ROWS = 64
# A label that fewer subjects share than this might identify one.
COMMON = 5


def made_up_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return rows that span each column, of round numbers and common labels."""
    rows = {}
    for j, (name, values) in enumerate(frame.items()):
        counts = values.value_counts()
        if len(common := counts.index[counts >= COMMON]) > len(counts) / 2:
            rows[name] = values[values.isin(common[:N_ROWS])].drop_duplicates().array
        elif values.dtype.kind in "if":
            grid = np.linspace(values.quantile(0.02), values.quantile(0.98), N_ROWS)
            unit = 10 ** np.floor(np.log10(np.ptp(grid) / N_ROWS or 1))
            rows[name] = (np.round(grid / unit) * unit).astype(values.dtype)
        else:
            return pd.DataFrame()
        # An odd stride visits every value, in a different order for each column.
        rows[name] = rows[name].take(
            np.arange(N_ROWS) * (2 * j + 1) % N_ROWS % len(rows[name])
        )
    return pd.DataFrame(rows)


def fingerprint(factor: Factor, state: dict[str, Any], rows: pd.DataFrame) -> str | None:
    """Return a digest of a factor's values on some rows, or None if it has none."""
    if not len(rows):
        return None
    # Row by row if need be, since some made-up rows may be outside its domain.
    text = _text(factor, state, rows) or "".join(
        _text(factor, state, rows.iloc[[i]].reset_index(drop=True))
        for i in range(len(rows))
    )
    return sha256(text.encode()).hexdigest() if text else None


def _text(factor: Factor, state: dict[str, Any], rows: pd.DataFrame) -> str:
    try:
        values = factor.raw(state, rows)
    except patsy.PatsyError:
        return ""
    if pd.isna(values).all():
        return ""
    if values.dtype.kind in "bif":
        return ",".join(f"{value + 0.0:.7g}" for value in values.ravel().astype(float))
    return ",".join(map(str, values.ravel()))
