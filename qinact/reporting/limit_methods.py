"""How tables name the method of their limits, and mark those that use another."""

from __future__ import annotations

from collections.abc import Collection

from qinact.inference.uncertainty import Method

MARKS = {
    Method.UNSEEN: "\N{DAGGER}",
    Method.PERCENTILE: "\N{DOUBLE DAGGER}",
    Method.SANDWICH: "\N{SECTION SIGN}",
    Method.SCORE: "\N{PILCROW SIGN}",
}
EXPLANATIONS = {
    Method.UNSEEN: (
        "small-sample limits, which allow for an outcome that nobody had: beta limits with half a "
        "subject added for a group, and Newcombe's combination of those for a contrast and its p"
    ),
    Method.PERCENTILE: "percentiles from resampling, at an end of the range",
    Method.SANDWICH: (
        "small-sample t limits, whose errors allow for leverage (CR2), each with its own degrees "
        "of freedom"
    ),
    Method.SCORE: "limits and p-values from the score test, which may leave a side open",
}
# Where the default uses each.
WHERE = {
    Method.UNSEEN: "a group has few events or few subjects at risk",
    Method.SANDWICH: "an estimate rests on few clusters or subjects",
    Method.SCORE: "an estimate rests on few clusters or a thin tail",
}
UNBOUNDED = (
    "An estimate that rests on one cluster or subject, or on no event, has no limits."
)


def marks(methods: Collection[Method]) -> dict[Method, str]:
    """Return the marks of a table with these methods. With only one, it needs none."""
    return MARKS if len(set(methods) - {Method.UNBOUNDED}) > 1 else {}


def note(
    methods: Collection[Method],
    small_sample: bool | None,
    uses_t: bool,
    scales: str = "",
    *,
    is_brief: bool = False,
) -> str:
    """Name the method of a table's limits, and explain the marks of any others."""
    marked = marks(methods)
    sentences = []
    if Method.PLAIN in methods:
        whose = "Unmarked limits" if marked else "Limits"
        how = scales or f"from the {'standard errors' if is_brief else 'replicates'}"
        sentences.append(f"{whose} are {'t' if uses_t else 'normal'} ones, {how}.")
    for method in (each for each in EXPLANATIONS if each in methods):
        whose = f"{marked[method]} These" if marked else "All"
        sentences.append(f"{whose} are {EXPLANATIONS[method]}.")
        if small_sample is None and method in WHERE and not is_brief:
            sentences.append(f"They are phased in where {WHERE[method]}.")
    if Method.UNBOUNDED in methods:
        sentences.append(UNBOUNDED)
    if sentences and small_sample is not None and not is_brief:
        sentences.append(f"The method was fixed by small_sample={small_sample}.")
    return " ".join(sentences)
