"""Labels that are one thing written in two ways, or a missing value written as text."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qinact.common.doubts import warn
from qinact.common.linalg import Array
from qinact.exceptions import listing

# How SAS, Stata and spreadsheets write a missing value as text.
MISSING_MARKS = ("", ".")
DECIMAL = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?")
# Marks at the ends of a label, or between its letters. Signs, as in "A+" and "<20", mean something.
PUNCTUATION = re.compile(r"""^["']+|["'.,;:!]+$|(?<=[^\W\d_])[-_.,'/]+(?=[^\W\d_])""")
# What a file of UTF-8 is usually mistaken for.
WRONG_ENCODINGS = ("cp1252", "latin-1")


def as_text(value: object) -> str:
    """Write a label, which may be bytes, as text."""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def repaired(text: str) -> str:
    """Return what a text was, if it is UTF-8 that was read in another encoding."""
    for encoding in WRONG_ENCODINGS:
        with suppress(UnicodeError):
            return text.encode(encoding).decode()
    return text


def essence(label: object) -> object:
    """Return what is left of a label without its case, spaces, padding, encoding and type."""
    if not isinstance(label, str | bytes | Real):
        return label
    text = as_text(label)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", repaired(text))
        # These are invisible: byte-order marks, soft hyphens, padding and the like.
        text = "".join(c for c in text if unicodedata.category(c) not in ("Cf", "Cc"))
    text = "".join(text.casefold().split())
    return Decimal(text) if DECIMAL.fullmatch(text) else text


def likeness(label: object) -> object:
    """Return a label's essence without its punctuation. That is for warnings, never matching."""
    return _unpunctuated(essence(label))


def _unpunctuated(key: object) -> object:
    if not isinstance(key, str) or key.isalnum():
        return key
    return PUNCTUATION.sub("", key) or key


def by_essence(labels: Iterable[object]) -> dict[object, list[object]]:
    """Group the distinct labels that have one essence."""
    spellings = defaultdict(list)
    for label in labels:
        spellings[essence(label)].append(label)
    return spellings


def check_no_missing_marks(name: object, spellings: dict[object, list[object]]) -> None:
    """Refuse labels that stand for a missing value. They are grouped by essence."""
    marks = [
        label
        for key, alike in spellings.items()
        if isinstance(key, str) and key in MISSING_MARKS
        for label in alike
    ]
    if marks:
        raise ValueError(
            f"Column {name!r} holds {listing(marks)}, which looks like a missing "
            "value written as text. Replace it with NaN or, if it is a real category, "
            "with a name."
        )


def check_one_type(name: object, groups: list[list[object]]) -> None:
    """Refuse lookalikes that are of different types, as 7 and "7" are."""
    for alike in groups:
        if len({(isinstance(v, str), isinstance(v, bytes)) for v in alike}) > 1:
            raise ValueError(
                f"Column {name!r} mixes types: {listing(alike)} would be different labels. "
                "That happens when files are joined, or read in chunks. Give it one type, "
                "with pd.to_numeric or .astype(str), or pass dtype= when you read it."
            )


def check_labels(values: pd.Series) -> None:
    """Refuse labels that stand for missing or that mix types, and warn of lookalikes."""
    if values.dtype.kind != "O":
        return
    spellings = by_essence(values.dropna().unique())
    check_no_missing_marks(values.name, spellings)
    check_one_type(values.name, [alike for alike in spellings.values() if len(alike) > 1])
    by_likeness: dict[object, list[object]] = defaultdict(list)
    for key, alike in spellings.items():
        by_likeness[_unpunctuated(key)] += alike
    if groups := [alike for alike in by_likeness.values() if len(alike) > 1]:
        warn(
            "labels alike",
            values.name,
            f"Column {values.name!r} has labels that differ only by case or spaces, by padding "
            "with zeros, by punctuation, or by their encoding. They are treated as different; if "
            "they are the same, clean them, as with .str.strip(' .').str.lower() or pd.to_numeric.",
            example=f"It holds {listing(groups[0])}.",
        )


def encoding_hint(wanted: list[Any], held: Iterable[object]) -> str:
    """Return a sentence if a label that was not found is there in another encoding."""
    texts = [label for label in held if isinstance(label, str)]
    composed = {unicodedata.normalize("NFC", w) for w in wanted if isinstance(w, str)}
    if any(
        t not in wanted and unicodedata.normalize("NFC", t) in composed for t in texts
    ):
        return " Its accents are in another encoding: use .str.normalize('NFC')."
    is_accented = any(isinstance(w, str) and not w.isascii() for w in wanted)
    if any(repaired(text) != text for text in texts):
        return " The file seems to be UTF-8: read it again with encoding='utf-8-sig'."
    if is_accented and any("\N{REPLACEMENT CHARACTER}" in text for text in texts):
        return " Its accents were lost: read the file again with the right encoding=."
    return ""


def codes(values: pd.Series) -> Array:
    """Code a plain column's labels as integers, in sorted order."""
    check_labels(values)
    return np.asarray(pd.factorize(values, sort=True)[0])


def crossed(several: list[Array]) -> Array:
    """Code the combinations of several columns' codes, in sorted order."""
    combined, *others = several
    for each in others:
        combined = pd.factorize(combined * (each.max() + 1) + each, sort=True)[0]
    return combined
