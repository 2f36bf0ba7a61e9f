"""A fingerprint of what a formula's borrowed functions compute, free of subjects' data.

A function may change after the fit, and a loaded file may find another one under the
same name. Evaluating it on made-up rows shows whether it is the one that was fitted.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from hashlib import sha256
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from qinact.inputs.formula.factors import Factor

N_ROWS = 64
# A column with more values than this may hold IDs, so not even their digests are kept.
MOST_LABELS = 20
DIGEST_LENGTH = 12

# A range of numbers: a power of ten, the two multiples of it, and whether they are whole.
Span = tuple[int, int, int, bool]


class Fingerprint(NamedTuple):
    """Digests of a factor's values. It holds no row, only the means to make some up.

    Numbers run over round ``spans``. Labels cannot be made up, so each combination of
    them is known by its own digest, and is checked when new data brings it.
    """

    spans: dict[str, Span]
    labelled: list[str]
    digests: dict[str, str]

    @classmethod
    def of(
        cls, factor: Factor, state: dict[str, Any], frame: pd.DataFrame
    ) -> Fingerprint | None:
        """Take the fingerprint of a factor that reads these columns, if it has one."""
        spans = {}
        labelled: list[str] = []
        for name, values in frame.items():
            if len(frame[[*labelled, name]].drop_duplicates()) <= MOST_LABELS:
                labelled.append(str(name))
            elif values.dtype.kind in "if":
                spans[str(name)] = _span(values)
            else:
                return None
        digests = {}
        for key, rows in cls(spans, labelled, {}).rows(frame):
            if (found := digest(factor, state, rows)) is not None:
                digests[key] = found[:DIGEST_LENGTH]
        return cls(spans, labelled, digests) if digests else None

    def rows(self, frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield the digest of each combination of labels in a frame, with rows made up for it."""
        size = N_ROWS if self.spans else 2
        labels = (
            frame[self.labelled].drop_duplicates() if self.labelled else frame[:1][[]]
        )
        for i in range(min(len(labels), 2 * MOST_LABELS)):
            rows = labels.iloc[[i] * size].reset_index(drop=True)
            key = _key(values.iloc[0] for _, values in rows.items())
            for j, (name, span) in enumerate(self.spans.items()):
                # An odd stride visits every value, in a different order for each column.
                rows[name] = _grid(span)[np.arange(size) * (2 * j + 1) % size]
            yield key, rows

    def differs(self, factor: Factor, state: dict[str, Any], frame: pd.DataFrame) -> bool:
        """Say whether a factor now gives other values, for any labels in a frame."""
        return any(
            not (digest(factor, state, rows) or "").startswith(self.digests[key])
            for key, rows in self.rows(frame)
            if key in self.digests
        )


def _span(values: pd.Series) -> Span:
    low, high = np.nanquantile(values[np.isfinite(values)], [0.02, 0.98])
    power = int(np.floor(np.log10(high - low or abs(high) or 1)))
    unit = 10.0**power
    return power, int(low // unit), int(high // unit) + 1, values.dtype.kind == "i"


def _grid(span: Span) -> Any:
    power, low, high, is_whole = span
    grid = np.linspace(low, high, N_ROWS) * 10.0**power
    if is_whole:
        return np.round(grid).astype(int)
    return np.round(grid, 2 - power)


def _key(labels: Iterable[object]) -> str:
    texts = (repr(float(v)) if isinstance(v, Real | np.bool_) else str(v) for v in labels)
    return sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:DIGEST_LENGTH]


def digest(factor: Factor, state: dict[str, Any], rows: pd.DataFrame) -> str | None:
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
