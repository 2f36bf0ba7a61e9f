"""What qinact relies on in patsy beyond its documentation. A new patsy may differ here."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from qinact import quantinact
from qinact.inputs.formula import patsy_internals as internals

DIFFERS = (
    f"patsy {patsy.__version__} differs from what qinact knows of its internals. Update "
    "qinact/inputs/formula/patsy_internals.py, and keep the names that it saves."
)
DATA = pd.DataFrame({"x": np.linspace(0, 1, 50) ** 2, "z": np.sin(np.arange(50))})
TRANSFORMS = [
    "bs(x, df=5, degree=2)",
    "cr(x, df=4, constraints='center')",
    "cc(x, df=3)",
    "te(cr(x, df=3), cc(z, df=3), constraints='center')",
    "center(x)",
    "standardize(x, ddof=1)",
]


def factor_of(code, data):
    design = patsy.dmatrix(f"0 + {code}", data).design_info
    (info,) = design.factor_infos.values()
    return design, info


def test_every_transform_that_learns_is_known():
    makers = (getattr(patsy.builtins, name) for name in patsy.builtins.__all__)
    kinds = {getattr(maker, "__patsy_stateful_transform__", None) for maker in makers}
    assert {kind.__name__ for kind in kinds if kind} == set(internals.LEARNT), DIFFERS


@pytest.mark.parametrize("code", TRANSFORMS)
def test_what_is_saved_of_a_transform_is_all_that_it_learnt(code):
    (design, info), (other, to_teach) = (
        factor_of(code, DATA),
        factor_of(code, 3 * DATA[::2] + 1),
    )
    try:
        pairs = zip(
            internals.transforms(info), internals.transforms(to_teach), strict=True
        )
        for transform, pupil in pairs:
            internals.teach(pupil, internals.learnt(transform))
    except (AttributeError, KeyError) as error:
        pytest.fail(f"{DIFFERS} It lacks {error}.")
    expected, found = (
        patsy.build_design_matrices([each], DATA)[0] for each in (design, other)
    )
    assert_allclose(found, expected, err_msg=DIFFERS)


def test_categories_and_contrasts_are_as_expected():
    values = np.array([3, 1, 2])
    boxed = patsy.builtins.C(values, patsy.Treatment(2), [1, 2, 3])
    assert internals.unboxed(boxed) is values and boxed.levels == [1, 2, 3], DIFFERS
    assert internals.has_levels(boxed) and not internals.has_levels(values), DIFFERS
    assert internals.is_patsys(boxed.contrast), DIFFERS
    # These attributes are saved as they are, and are the arguments that patsy documents.
    assert vars(boxed.contrast) == {"reference": 2}, DIFFERS
    assert [*vars(patsy.Sum()), *vars(patsy.Poly())] == ["omit", "scores"], DIFFERS
    copied = internals.rebuilt(patsy.Treatment, vars(boxed.contrast))
    assert internals.coding([1, 2, 3], copied).tolist() == [[1, 0], [0, 0], [0, 1]], (
        DIFFERS
    )


def test_the_tree_of_a_formula_is_as_expected():
    formula = "f(y) ~ a + b + c:d + (e + f + g)**2 - a"
    desc, bound = internals.expanded(formula, 100)
    expected = patsy.ModelDesc.from_formula(formula)
    assert (desc.rhs_termlist, bound) == (expected.rhs_termlist, 10), DIFFERS
    assert internals.left_side(formula) == expected.lhs_termlist, DIFFERS


def test_a_saved_file_holds_none_of_patsys_private_names(df):
    terms = "bs(age, df=4) + center(nodes) + scale(pgr) + te(cr(er, df=3), cc(year, df=3)) - 1"
    model = quantinact(f"Surv(years, death) ~ {terms}", df, t0=10)
    saved = pickle.dumps(model)
    theirs = {name for names in internals.LEARNT.values() for name in names.values()}
    texts = {value for _, value, _ in pickletools.genops(saved) if isinstance(value, str)}
    assert "knots" in texts and not texts & theirs
    assert not [text for text in texts if text.startswith("_")]
    assert_allclose(pickle.loads(saved).study.rows(df)[0], model.exog, atol=1e-12)
