"""What every kind of table row shares: the user's request, and turning effects into rows."""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qinact.common.doubts import tell
from qinact.common.linalg import Array
from qinact.diagnostics.reliability import joint_doubts
from qinact.effects.rows import Row, RowKind
from qinact.exceptions import listing
from qinact.inference.hypotheses import checked_alpha
from qinact.inference.uncertainty import Method, Uncertainty
from qinact.inputs import arguments
from qinact.inputs.formula.expressions import bare_name, called, function_nodes, tree
from qinact.inputs.formula.parts import Part, parts_of
from qinact.records import Estimate
from qinact.reporting.cautions import is_brief
from qinact.reporting.numbers import MOST_PLACES
from qinact.reporting.user_labels import Labels, squeezed
from qinact.reporting.value_labels import number_text
from qinact.study import Study

# An effect per unit is hard to read if its ratio runs past this, or its interval is
# narrower than the last places that are printed.
HUGE_RATIO = 1e4
NARROW = 1.5 * 10.0**-MOST_PLACES
NO_RATIO = "An average of 0 or less has no ratio."


class Request(NamedTuple):
    """How the user wants effects shown."""

    labels: Labels
    alpha: float
    per: dict[Any, float]
    average: str | None
    scale: str = "ratio"  # of the fit's coefficients
    is_brief: bool = False

    @classmethod
    def of(
        cls,
        labels: Any,
        alpha: Any,
        per: Any = None,
        average: Any = None,
        notes: Any = "full",
    ) -> Request:
        """Check the arguments."""
        if average is not None:
            arguments.choice("average", average, ["ratio", "difference"])
        per = {} if per is None else per
        if not isinstance(per, Mapping) or not all(
            arguments.is_number(step, Real) and np.isfinite(step) and step
            for step in per.values()
        ):
            raise ValueError(
                f"per must give each variable a step other than 0, as in {{'age': 10}}, not "
                f"{per!r}."
            )
        steps = {squeezed(name): float(step) for name, step in per.items()}
        return cls(
            Labels(labels), checked_alpha(alpha), steps, average, is_brief=is_brief(notes)
        )

    def for_fit(self, fit: Estimate) -> Request:
        """Suit it to a fit. One whose coefficients are hard to read shows ratios of averages."""
        if fit.kind.scale is None:
            return self._replace(average=self.average or "ratio")
        return self._replace(scale=fit.kind.scale)

    @property
    def is_difference(self) -> bool:
        """Whether the effects are differences, and not log ratios."""
        return (self.average or self.scale) == "difference"

    def step_of(self, *names: str) -> float | None:
        """Return the step that was given for the first of these names that has one."""
        steps = (self.per.get(squeezed(name)) for name in names)
        return next((step for step in steps if step is not None), None)


class Block(NamedTuple):
    """The rows of one term."""

    names: list[str]  # by which the user may choose it
    variables: list[str]
    rows: list[Row]
    steps: list[str]  # the names that ``per`` may have for it


class Line(NamedTuple):
    """A row that is yet to get its figures."""

    row: Row
    effect: Uncertainty | None  # a difference, or a log ratio
    weights: Array | None = None  # of the coefficients, if it is a combination of them

    @classmethod
    def linear(cls, row: Row, weights: Array, fit: Estimate) -> Line:
        """Return the line of a combination of the coefficients. All zeros is a reference."""
        effect = fit.uncertainty.linear(weights)
        row = row._replace(columns=tuple(np.flatnonzero(weights).tolist()))
        return cls(row, effect if weights.any() else None, weights)


def pooled(by_imputation: Sequence[Sequence[Line]]) -> list[Line]:
    """Pool each line over the imputations, of which there may be just one."""
    first, *others = by_imputation
    if not others:
        return list(first)
    for lines in others:
        levels = [[line.row.level for line in each] for each in (first, lines)]
        check_same_levels(first[0].row.variable, levels)
    return [_pooled_line(lines) for lines in zip(*by_imputation, strict=True)]


def check_same_levels(variable: str, by_imputation: Sequence[Sequence[Any]]) -> None:
    """Refuse a variable whose levels are not the same in every imputation."""
    first, *others = map(list, by_imputation)
    for levels in others:
        if levels != first:
            raise ValueError(
                f"The rows of {variable} cannot be pooled: its levels are "
                f"{listing(first) or 'none'} in one imputation, and {listing(levels) or 'none'} in "
                "another. Merge rare levels, or group it at fixed limits with pd.cut."
            )


def _pooled_line(lines: Sequence[Line]) -> Line:
    """Average the counts, and pool the effects if every imputation has them."""
    rows = [line.row for line in lines]
    by_arm = np.rint(np.mean([row.by_arm for row in rows], axis=0)).astype(int)
    row = rows[0]._replace(
        subjects=np.rint(np.mean([row.subjects for row in rows])),
        events=np.rint(np.mean([row.events for row in rows])),
        by_arm=tuple(map(tuple, by_arm.tolist())),
        notes=tuple(dict.fromkeys(note for row in rows for note in row.notes)),
    )
    effects = [line.effect for line in lines if line.effect]
    if len(effects) == len(lines):
        return Line(row, Uncertainty.pool(effects))
    if effects:
        note = "A row that is not estimable in some imputations cannot be pooled."
        row = row._replace(kind=RowKind.NOT_ESTIMABLE, notes=(*row.notes, note))
    return Line(row, None)


def parts(study: Study) -> dict[str, Part]:
    """Describe the factors of a study's design."""
    about = study.about
    return parts_of(study.design, bool(about.intercepts) or not about.has_constant)


def estimated(lines: Sequence[Line], request: Request) -> list[Row]:
    """Give each line its estimate, limits and p-value."""
    is_difference = request.is_difference
    effects = [line.effect for line in lines if line.effect]
    figures: list[Any] = []
    if effects:
        shown = Uncertainty.stack(effects)
        values = np.array([shown.estimates, *shown.limits(request.alpha)])
        with np.errstate(over="ignore"):
            values = values if is_difference else np.exp(values)
        figures = list(
            zip(
                *values.tolist(),
                shown.pvalues.tolist(),
                map(Method, shown.methods),
                strict=True,
            )
        )
    rows = []
    for row, effect, _ in lines:
        if effect:
            value, lower, upper, pvalue, method = figures.pop(0)
            row = row._replace(
                value=value, lower=lower, upper=upper, pvalue=pvalue, method=method
            )
            if np.isnan(value):
                row = row._replace(
                    kind=RowKind.NOT_ESTIMABLE, notes=(*row.notes, NO_RATIO)
                )
        elif row.kind is RowKind.EFFECT:
            row = row._replace(
                kind=RowKind.REFERENCE, value=0.0 if is_difference else 1.0
            )
        rows.append(row)
    return rows


def with_overall(
    rows: list[Row], effects: Sequence[Uncertainty], fit: Estimate, least_df: int = 2
) -> list[Row]:
    """Add to some rows the joint test that these effects are 0."""
    if len(effects) < least_df:
        return rows
    test = Uncertainty.stack(effects).joint_test(np.eye(len(effects)))
    df = test.df or 0
    if df < least_df:
        return rows
    # The user did not ask for the test, and the rows stand without it.
    tell(doubt._replace(is_mild=True) for doubt in joint_doubts(fit, test))
    return [row._replace(overall_pvalue=test.pvalue, overall_df=df) for row in rows]


def per_step(row: Row, step: float | None) -> Row:
    """Say in a number's row what its step is, if one was given."""
    return (
        row if step is None else row._replace(key="per", level=f"per {number_text(step)}")
    )


def with_step_hint(row: Row, line: Line, name: str, request: Request) -> Row:
    """Suggest a step for a number whose effect cannot be read as it is."""
    if request.is_brief:
        return row
    is_ratio = not request.is_difference
    is_wild = is_ratio and not 1 / HUGE_RATIO < row.lower <= row.upper < HUGE_RATIO
    is_open = row.method is Method.SCORE and not 0 < row.lower <= row.upper < np.inf
    if not line.effect or is_open or not (is_wild or row.upper - row.lower < NARROW):
        return row
    se = line.effect.se
    if not 0 < se < np.inf:
        return row
    readable_se = 0.05 if is_ratio else 0.01
    step = (request.step_of(name) or 1) * 10.0 ** np.round(np.log10(readable_se / se))
    hint = (
        f"The unit of {row.variable} is too {'large' if is_wild else 'small'} for its row to be "
        f"read. Choose a step, as with per={{{name!r}: {step:g}}}."
    )
    return row._replace(notes=(*row.notes, hint))


def label_of(part: Part, labels: Labels) -> str:
    """Name a factor for a reader. Within an expression, variables get their labels."""
    if (found := labels.find(*part.names)) is not None:
        return found
    title = part.title
    if title in part.variables:
        return title
    if all(labels.find(name) is None for name in part.variables):
        return re.sub(r"^(np|pd)\.", "", title)
    node = copy.deepcopy(tree(title))
    if isinstance(node, ast.Call) and called(node) == "I" and node.args:
        node = node.args[0]
    return str(ast.unparse(_Relabel(part.variables, labels, node).visit(node)))


class _Relabel(ast.NodeTransformer):
    """Puts labels in the place of variables, and drops the names of libraries."""

    def __init__(self, variables: list[str], labels: Labels, root: ast.AST) -> None:
        self._variables = variables
        self._labels = labels
        self._functions = function_nodes(root)

    def visit(self, node: ast.AST) -> Any:
        if (name := bare_name(node)) in self._variables and node not in self._functions:
            return ast.Name(self._labels.name(name))
        if isinstance(node, ast.Attribute) and bare_name(node.value) in ("np", "pd"):
            return ast.Name(node.attr)
        return self.generic_visit(node)


def known_names(study: Study) -> dict[str, Sequence[Any] | None]:
    """List the names that ``labels`` may have for a model, each with its levels if it has any."""
    known: dict[str, Sequence[Any] | None] = {}
    factors = parts(study).values()
    for part in factors:
        for name in [*part.variables, *part.names]:
            known.setdefault(name, None)
    for part in factors:
        # A variable that is also read in other ways may have other values.
        is_sole = (
            sum(part.title in (other.title, *other.variables) for other in factors) == 1
        )
        if part.levels and is_sole and part.identity == part.title:
            known[part.title] = part.levels
        if part.levels and part.code != part.title:
            known[part.code] = part.levels
    return dict.fromkeys([*study.design.term_columns(), *study.design.names]) | known
