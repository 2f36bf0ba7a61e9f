"""Other tools' idioms, and how each is written here."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

# Keywords, by the words that other tools use for them.
KEYWORDS = {
    "strata stratify": (
        "For a censoring curve in each stratum, use censor_strata=. For the strata of a survey, "
        "use survey_strata=."
    ),
    "psu ids nest design": "For a survey, pass its PSUs as groups=, with survey_strata=.",
    "fpc repweights replicate_weights": (
        "Finite-population corrections and replicate weights are not supported. Pass the PSUs as "
        "groups=, with survey_strata=."
    ),
    "population by_cause ratetable rmap": (
        "time_lost takes population=life_table(...) and by_cause=True. A regression takes neither."
    ),
    "domain subpop": "Pass all of a survey, and choose its domain with subset=.",
    "cluster clusters cluster_col cov_type cov_kwds robust": (
        "For standard errors that allow for clusters, give the model groups=."
    ),
    "freq_weights fweights frequency": (
        "Frequency weights are not supported, and weights= would give the wrong standard "
        "errors. Repeat the rows instead: df.loc[df.index.repeat(df['count'])]."
    ),
    "sample_weight sample_weights weights_col pweights": "Give the model weights=.",
    "seed random_state random_seed": "Pass the seed to fit as rng=.",
    "tau taus quantile quantiles": "Pass the quantile to fit as q=. The horizon is t0=.",
    "B R nboot n_boot reps n_bootstrap": "Pass the number of replicates to fit as n_perturb=.",
    "event event_col event_observed duration_col durations": (
        "Write Surv(time, status) in the formula, or pass status=."
    ),
    "entry_col": "Write Surv(entry, time, status) in the formula, or pass entry=.",
    "id_col subject": "Name the column of subjects' IDs with id=.",
    "landmark start_time": "Pass the beginning of the window as start=.",
    "failcode type": "Name the event of interest with cause=.",
    "na_action NA_action": "Use missing='drop' or missing='raise'.",
}
# Functions of other formula languages. {x} is the first argument, and {rest} the others.
FUNCTIONS = {
    "log log2 log10 log1p exp sqrt floor": "Write np.{name}({x}).",
    "factor as.factor ordered": "Write C({x}).",
    "relevel": "Write C({x}, Treatment(level)), with the reference level.",
    "ns rcs pspline s": "For a natural spline, write cr({x}, df=3, constraints='center').",
    "poly": "Write {x} + I({x}**2), and so on.",
    "cut": "Write pd.cut({x}, [limits]).",
    "ifelse": "Write np.where({x}{rest}).",
    "pmin pmax": "Write np.minimum({x}{rest}) or np.maximum({x}{rest}).",
    "is.na": "Write {x}.isna().",
    "as.numeric as.integer": "Write {x}.astype(float).",
    "Hist Event Crisk": "Write Surv({x}{rest}), and name the event of interest with cause=.",
    "strata": "Pass censor_strata='{x}' for a censoring curve each, or adjust with C({x}).",
    "cluster frailty": "Take it out of the formula, and pass groups='{x}'.",
    "offset tt": "There are no offsets or time transforms. Use {x} as a covariate.",
}
# Patterns outside quotes that Python does not read as R does.
SYNTAX = {
    r"[~+]\s*\.\s*($|[-+^*:])": "'.' does not stand for the other columns. List the terms.",
    r"%in%": "Write x.isin([values]) for %in%.",
    r"\)\s*\^": "Write ** for a power: (a + b)**2 for interactions, and I(x**2) for a square.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"!(?!=)|&&|\|\|": "Write ~, & and | for not, and, and or.",
    r"[<>=]=?\s*[\w.]+\s*[&|]": "Put each comparison in parentheses: (a > 1) & (b > 2).",
    r"\bC\([^()]*\b(ref|reference|base)\s*=": "Set the reference with C(x, Treatment(level)).",
}
CALL = re.compile(r"(?<![\w.])([A-Za-z][\w.]*)\(\s*(?=((?:[^(),]|\([^()]*\))*)([^()]*))")
QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def _look_up(table: Mapping[str, str], name: str) -> str | None:
    return next((hint for names, hint in table.items() if name in names.split()), None)


def for_keyword(name: str) -> str | None:
    """Return what to write in place of another tool's keyword."""
    return _look_up(KEYWORDS, name)


def for_formula(
    formula: str, columns: Iterable[object], caller: Mapping[str, Any]
) -> Iterator[str]:
    """Yield the idioms in a formula that could not be read, each with its translation."""
    for name, x, rest in CALL.findall(formula):
        is_defined = (
            name in caller and getattr(caller[name], "__module__", "math") != "math"
        )
        if not is_defined and (hint := _look_up(FUNCTIONS, name)):
            written = hint.format(name=name, x=x.strip(), rest=rest)
            yield f"The formula uses {name!r}, but no such function exists. {written}"
    code = QUOTED.sub("''", formula)
    for label in map(str, columns):
        is_python = label.isidentifier() and not keyword.iskeyword(label)
        is_name = not is_python and any(map(str.isalpha, label))
        if is_name and re.search(rf"(?<![\w.]){re.escape(label)}(?![\w.])", code):
            yield f"Column {label!r} is not a Python name. Write it as Q({label!r})."
    yield from (hint for pattern, hint in SYNTAX.items() if re.search(pattern, code))


def for_dependent_columns(names: Iterable[str]) -> str:
    """Return a hint if a spline basis holds the constant."""
    for name in names:
        if re.match(r"(cr|cc|te)\(", name) and "constraints" not in name:
            return (
                " A spline spans the intercept unless you give it constraints='center'."
            )
        if re.match(r"bs\(.*include_intercept=True", name):
            return " Leave include_intercept out of bs()."
    return ""
