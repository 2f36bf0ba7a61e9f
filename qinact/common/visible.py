"""Users' text, made safe to show. Tables, plots and warnings all pass through here."""

from __future__ import annotations

import re

# Characters that a terminal, a file format or a reader's eye would not take as text.
NOT_TEXT = re.compile(
    "["
    r"\x00-\x1f\x7f-\x9f"  # controls, such as NUL and ESC
    r"\u2028\u2029"  # line breaks that only some programs obey
    r"\u202a-\u202e\u2066-\u2069"  # these can reverse the figures that follow them
    r"\ud800-\udfff\ufffe\uffff"  # not in UTF-8, or not in XML
    "]"
)


def visible(text: str, keep: str = "\n") -> str:
    r"""Spell out what is not text, as Python does: ESC becomes ``\x1b``.

    The characters in ``keep`` stay. A second pass changes nothing.
    """

    def spelt(found: re.Match[str]) -> str:
        return found[0] if found[0] in keep else ascii(found[0])[1:-1]

    return NOT_TEXT.sub(spelt, text)
