"""The user's ``labels``: the names to print for variables, terms and levels."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from qinact.common.doubts import warn
from qinact.exceptions import listing, suggestion
from qinact.inputs.formula.expressions import names_in
from qinact.reporting.value_labels import level_text, level_texts


def squeezed(name: Any) -> Any:
    """Write a term however it was spaced and quoted, since patsy rewrites both."""
    if not isinstance(name, str) or not any(sign in name for sign in "(:*"):
        return name
    return "".join(name.replace('"', "'").split())


class Labels:
    """Looks names up in what the user gave."""

    def __init__(self, given: Mapping[Any, str] | None) -> None:
        if given is not None and not hasattr(given, "items"):
            raise ValueError(
                f"labels must be a dict, as in {{'age': 'Age', ('arm', 1): 'Treated'}}, not "
                f"{given!r:.60}."
            )
        self._given = {} if given is None else dict(given.items())
        self._names = {}
        self._levels = {}
        for key, text in self._given.items():
            if isinstance(key, tuple) and len(key) == 2:
                self._levels[squeezed(key[0]), key[1]] = str(text)
            else:
                self._names[squeezed(key)] = str(text)

    def find(self, *names: Any) -> str | None:
        """Return the label of the first of these names that has one."""
        found = (self._names.get(squeezed(name)) for name in names)
        return next((text for text in found if text is not None), None)

    def name(self, name: Any) -> str:
        """Return a variable's label, or its name."""
        found = self.find(name)
        return str(name) if found is None else found

    def find_level(self, names: Sequence[Any], level: Any) -> str | None:
        """Return the label of a level, of a variable that has any of these names."""
        for name in map(squeezed, names):
            for spelling in (level, level_text(level), str(level)):
                if (name, spelling) in self._levels:
                    return self._levels[name, spelling]
        return self.find(*(f"{name}[T.{level}]" for name in names))

    def levels(self, names: Sequence[Any], levels: Sequence[Any]) -> list[str]:
        """Return each level's label, or its text."""
        found = (self.find_level(names, level) for level in levels)
        return [
            text if label is None else label
            for label, text in zip(found, level_texts(levels), strict=True)
        ]

    def group(self, names: Sequence[Any], levels: Sequence[Any], position: int) -> str:
        """Name a level where it stands alone: with its variable, unless only it has a label."""
        text = self.levels(names, levels)[position]
        variable = self.find(*names)
        if variable is None and self.find_level(names, levels[position]) is not None:
            return text
        return f"{names[-1] if variable is None else variable}: {text}"

    def stratum(self, names: Sequence[str], text: str) -> str:
        """Label a stratum of these columns, of which only a text such as "a=1, b=x" is kept."""
        parts = re.split(f"(?:^|, )({'|'.join(map(re.escape, names))})=", text)[1:]
        given = {
            (name, level_text(level)): label
            for (name, level), label in self._levels.items()
        }
        pairs = zip(parts[::2], parts[1::2], strict=True)
        return (
            ", ".join(f"{self.name(n)} = {given.get((n, v), v)}" for n, v in pairs)
            or text
        )

    def check(
        self, known: Mapping[str, Sequence[Any] | None], others: Iterable[str]
    ) -> None:
        """Warn of keys that name nothing.

        ``known`` has the names that are shown, each with its levels if they are known.
        ``others``, such as the data's unused columns, pass, so one dict can serve a paper.
        """
        levels_of = {squeezed(name): levels for name, levels in known.items()}
        unused = set(others) - set(known)
        for key in self._given:
            is_level = isinstance(key, tuple) and len(key) == 2
            name = key[0] if is_level else key
            if squeezed(name) not in levels_of:
                if name not in unused and not _reads_only(name, unused):
                    warn(
                        "unknown label",
                        key,
                        f"labels has the key {key!r}, which names nothing here, so it is not used."
                        f"{suggestion(name, [*known, *unused])} The names are "
                        f"{listing(known, 12)}.",
                    )
            elif is_level and (levels := levels_of[squeezed(name)]):
                spellings = [*levels, *map(level_text, levels), *map(str, levels)]
                if key[1] not in spellings:
                    warn(
                        "unknown level",
                        key,
                        f"labels has the key {key!r}, but {name!r} has no such level, so it is not "
                        f"used. Its levels are {listing(levels, 12)}.",
                    )


def _reads_only(name: Any, columns: set[str]) -> bool:
    """Say whether a key is an expression of these columns, as another model's term is."""
    try:
        read = {n for n, is_function in names_in(str(name)) if not is_function}
    except ValueError:
        return False
    return bool(read & columns) and read <= columns | {"np", "pd"}
