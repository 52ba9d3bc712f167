"""Random formulas give the terms, names and columns that formulaic gives."""

import itertools
import random

import formulaic
import numpy as np
import pandas as pd
import pytest

import fextx
from fextx._model.coding import specify
from fextx._model.description import Settings
from fextx._model.encoding import encode_model
from fextx._model.formula import parse

FACTORS = ["x", "z", "a", "b", "c", "C(t)", "np.log(w)", "I(x**2)", "`net pay`"]


@pytest.fixture(scope="module")
def frame():
    """Every combination of levels, so that no column is empty."""
    cells = list(itertools.product("pq", "rst", "uv", [1990, 1991])) * 20
    table = pd.DataFrame(cells, columns=["a", "b", "c", "t"])
    rng = np.random.default_rng(0)
    for name in ["y", "x", "z", "w", "net pay"]:
        table[name] = rng.uniform(0.5, 2.0, len(table))
    table["g"] = rng.integers(0, 7, len(table))
    return table


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(FACTORS)
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    shape = rng.choice(
        ["{} + {}", "{} + {}", "{}*{}", "{}:{}", "{}/{}", "({} + {}):x", "({}):({})"]
    )
    if rng.random() < 0.1:
        return f"({left} + z + b)**{rng.randint(1, 3)}"
    return shape.format(left, right)


def random_formula(seed):
    rng = random.Random(seed)
    right = random_terms(rng, rng.randint(1, 3))
    if rng.random() < 0.3:
        right = f"w + {right} - {rng.choice(FACTORS)} - {rng.choice(FACTORS)}:{rng.choice(FACTORS)}"
    return "y ~ " + rng.choice(["{}", "{}", "0 + {}", "{} - 1", "1 + {}", "-1 + {}"]).format(right)


def explicit_columns(model, frame):
    """The model matrix that the specification describes, built the obvious way."""
    values = {name: frame[name].to_numpy() for name in model.columns}
    values |= {name: e.evaluate(values.get) for name, e in model.derived.items()}
    spec = encode_model(specify(model, lambda name: name in "abc", Settings()))
    columns = {"Intercept": np.ones(len(frame))} if spec["intercept"] else {}
    for term in spec["regressors"]:
        choices = []
        for part in term["parts"]:
            column, label = values[part["column"]], part["label"]
            if part["coding"] == "numeric":
                choices.append([(label, column)])
                continue
            levels = sorted(set(column))
            levels, mark = (levels[1:], "T.") if part["coding"] == "treatment" else (levels, "")
            choices.append([(f"{label}[{mark}{level}]", column == level) for level in levels])
        for choice in itertools.product(*reversed(choices)):
            name = ":".join(name for name, _ in reversed(choice))
            columns[name] = np.prod([column for _, column in choice], axis=0)
    return columns


def test_terms_and_their_order():
    for seed in range(500):
        text = random_formula(seed)
        (model,) = parse(text)
        ours = [":".join(f.text.strip("`") for f in term) for term in model.regressors]
        theirs = [":".join(f.expr for f in term.factors) for term in formulaic.Formula(text).rhs]
        assert ["1"] * model.intercept + ours == theirs, text


def test_names_and_columns(frame):
    for seed in range(80):
        text = random_formula(seed)
        ours = explicit_columns(parse(text)[0], frame)
        theirs = formulaic.model_matrix(text, frame).rhs
        assert list(ours) == list(theirs.columns), text
        np.testing.assert_allclose(np.column_stack(list(ours.values())), theirs, rtol=1e-14)


def random_arithmetic(rng, depth):
    if depth == 0:
        return rng.choice(["x", "z", "w", "2", "1.50", "1e-1"])
    left, right = (random_arithmetic(rng, rng.randrange(depth)) for _ in range(2))
    shape = rng.choice(
        [
            *("{}+{}", "{}-{}", "{} * {}", "{}/{}", "({})/({})", "({})-({})", "-{}+{}", "-({}*{})"),
            *("({})**2*{}", "{}*w**-{}", "np.abs({})%({})", "(({}>{})*x)", "((({}<=w)&({}!=z))*x)"),
        ]
    )
    return shape.format(left, right)


def test_arithmetic_is_named_and_computed_as_python_would(frame):
    compared = 0
    for seed in range(180):
        source = f"x+{random_arithmetic(random.Random(seed), 4)}"
        ((name, expression),) = parse(f"y ~ I({source})")[0].derived.items()
        assert name == str(formulaic.Formula(f"0 + I({source})")[0])
        assert parse(f"y ~ {name}")[0].derived[name] == expression
        ours = expression.evaluate(lambda column: frame[column].to_numpy())
        if np.isfinite(ours).all():
            theirs = formulaic.model_matrix(f"0 + I({source})", frame).iloc[:, 0]
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12, err_msg=source)
            compared += 1
    assert compared > 150


@pytest.mark.parametrize("effects", ["", " | g"])
def test_fitted_coefficients(frame, effects):
    for seed in range(40):
        text = random_formula(seed)
        outcome, design = formulaic.model_matrix(text + " + 1" * bool(effects), frame)
        names = list(design.columns)[bool(effects) :]
        if not names:
            continue
        if effects:
            design = design[names].join(pd.get_dummies(frame["g"], dtype=float))
        dense = np.linalg.lstsq(design, outcome["y"], rcond=None)[0]
        ours = fextx.feols(text + effects, frame).coef()
        assert list(ours) == names, text
        np.testing.assert_allclose(
            list(ours.values()), dense[: len(names)], rtol=1e-8, atol=1e-8, err_msg=text
        )


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize(
    "text",
    [
        "y ~ i(t) + x:z + w",
        "y ~ 0 + i(b)",
        "y ~ i(b, x) | g",
        "y ~ i(b, x, ref='s') + i(t, ref=1991):z | g^a",
        pytest.param(
            "y ~ i(b, a, ref='r', ref2='q')",
            marks=pytest.mark.skipif(
                np.lib.NumpyVersion(np.__version__) < "2.1.0",
                reason="pyfixest calls reshape(shape=...), which came in numpy 2.1",
            ),
        ),
        "y ~ C(b, contr.treatment(base='t')) + C(t, Treatment(1991))",
        "np.log(y) ~ I((x > 1) & (z < 1)) + I(b == 's') + log(`net pay`)",
        "y ~ a | g | x ~ I(x + z) + w",
        "y + w ~ csw0(x, a*z) | sw(g, t)",
    ],
)
def test_names_and_coefficients_of_pyfixest(frame, text):
    import pyfixest

    ours, theirs = (package.feols(text, frame) for package in (fextx, pyfixest))
    pairs = [fits.to_list() if "sw" in text else [fits] for fits in (ours, theirs)]
    for our, their in zip(*pairs, strict=True):
        assert our.coef() == pytest.approx(dict(their.coef()) if our.coef() else {}, rel=1e-8)
