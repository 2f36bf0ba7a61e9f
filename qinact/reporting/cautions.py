"""Doubts as a journal prints them: a short sentence for the reader, and a letter on each figure."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any

from qinact.common.doubts import Doubt, tell
from qinact.inputs import arguments
from qinact.reporting.formats.layout import LETTERS

# What a reader is told, and the codes of the doubts that say it.
SENTENCES = {
    "A level has very few events, or very few subjects without one, so the intervals that involve "
    "it are unreliable.": ["rare level"],
    "There are too few events, or subjects without one, for a reliable interval.": [
        "few events",
        "no events",
        "plain limits",
        "thin quantile",
        "uneven weights",
    ],
    "The interval may be too narrow.": [
        "clusters apart",
        "few replicates",
        "low quantile",
        "plain limits of few",
        "strata of cases",
    ],
    "The estimate rests on one cluster or subject, or on no event, so it has no valid interval.": [
        "one cluster"
    ],
    "The survey has few degrees of freedom, so intervals are rough.": [
        "few degrees of freedom"
    ],
    "The score test disagrees with this p-value, and is the more reliable.": [
        "skewed replicates"
    ],
    "The p-value of a joint test may be too small.": [
        "few replicates for a joint test",
        "thin joint test",
    ],
    "There is too little information for a joint test.": ["untestable"],
    "The fit did not always converge.": ["not converged", "quantile not converged"],
    "The times are coarse or heavily tied, which may bias the estimate and its interval.": [
        "coarse times",
        "entries rounded to the origin",
        "stuck replicates",
        "tied censorings",
        "wide steps",
        "zero quantile",
    ],
    "Censoring or entry depends on the subjects' traits, which may bias the estimate.": [
        "censored by risk",
        "dependent censoring",
        "weights lose track",
    ],
    "Some subjects are not observed over the whole time to t0, which biases the estimate.": [
        "past follow-up",
        "past some subjects' follow-up",
        "unseen subjects",
    ],
    "Few subjects are at risk for part of the time to t0, so the estimate may be unstable or "
    "biased.": [
        "low censoring survival",
        "thin risk set",
        "thin tail",
        "unbalanced weights",
    ],
    "One subject's extreme value may bias the estimate.": ["extreme value"],
    "The subjects who were left out may differ from the rest, which would bias the estimate.": [
        "earlier values",
        "follow-up cut",
        "missing outcomes",
        "subjects dropped whole",
    ],
    "The comparison is partly with combinations of values that no subject has.": [
        "derived column",
        "exclusive columns",
    ],
    "The model predicts an impossible time lost for some subjects.": [
        "negative prediction",
        "past the horizon",
    ],
    "The model has no intercept, so the effects are not between groups of subjects.": [
        "no intercept"
    ],
    "The standard errors come from very little resampling, so limits and p-values are rough.": [
        "rough errors"
    ],
    "The large-sample formula may misstate this trial's power.": ["rough formula"],
    "The pilot has too few events to size a trial for a quantile.": ["rough density"],
    "Part of the follow-up lies outside the life table, whose nearest rates are used.": [
        "outside life table"
    ],
}
BY_CODE = {code: sentence for sentence, codes in SENTENCES.items() for code in codes}
OF_JOINT_TESTS = {"few replicates for a joint test", "thin joint test", "untestable"}
# With fewer replicates than this, a standard error moves by over 16% with the seed.
FEWEST_REPLICATES = 20
# These bear on no figure, or the table already shows what they say.
HARMLESS = {
    "few replicates for percentiles",
    "footnote",
    "in no subgroup",
    "never at risk",
    "no score test",
    "not estimable",
    "precision out of reach",
    "ties with balanced weights",
    "ties with resolution",
    "unknown label",
    "unknown level",
}
# For any other doubt about a fit, as in an old file.
UNLISTED = "The analysis gave a warning about this estimate."


def is_brief(notes: object) -> bool:
    """Check the argument ``notes``."""
    return arguments.choice("notes", notes, ["full", "brief"]) == "brief"


def for_readers(of_data: Iterable[Doubt]) -> list[Doubt]:
    """Return the doubts about the data that concern a reader, and warn again of the others.

    Those ask whether the input was read as it was meant, which only the analyst can say.
    """
    doubts = [doubt for doubt in of_data if doubt.code not in HARMLESS]
    tell(doubt for doubt in doubts if doubt.code not in BY_CODE)
    return [doubt for doubt in doubts if doubt.code in BY_CODE]


def of_resampling(fit: Any) -> list[Doubt]:
    """Return a doubt if a record has very few replicates, which full notes would show."""
    is_few = 0 < fit.uncertainty.n_draws < FEWEST_REPLICATES
    return [Doubt("rough errors", "", "")] if is_few else []


class Cautions:
    """Gives out letters. What holds for all of every fit needs none, and is said once."""

    def __init__(self, by_fit: Sequence[Iterable[Doubt]]) -> None:
        first, *others = (_sentences(doubts, ()) for doubts in by_fit)
        self._general = [each for each in first if all(each in rest for rest in others)]
        self._letters: dict[str, str] = {}

    def marks(self, doubts: Iterable[Doubt], places: Collection[object]) -> str:
        """Return the letters of a figure, from its fit's doubts and the places that it rests on."""
        for sentence in (found := _sentences(doubts, places)):
            if sentence not in self._general:
                self._letters.setdefault(sentence, LETTERS[len(self._letters)])
        letters = (self._letters.get(sentence, "") for sentence in found)
        return "".join(sorted(filter(None, letters), key=LETTERS.index))

    def notes(self) -> list[str]:
        """Return the notes, once every figure has had its letters."""
        general = [f"Caution: {' '.join(self._general)}"] if self._general else []
        return general + [f"{letter} {text}" for text, letter in self._letters.items()]


def _sentences(doubts: Iterable[Doubt], places: Collection[object]) -> list[str]:
    """Say those doubts that are about a whole fit, or about one of these places in it."""
    found = (
        BY_CODE.get(doubt.code, UNLISTED)
        for doubt in doubts
        if doubt.code not in HARMLESS and doubt.bears_on(places)
    )
    return list(dict.fromkeys(found))
