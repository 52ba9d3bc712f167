"""Data for both packages, and what it means for their results to agree."""

import ast
import copy
import io
import re
import warnings
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pyfixest
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

# pyfixest demeans to 1e-6, and takes a generalised model's errors from its last step but one.
TOLERANCE = {"rtol": 1e-4, "atol": 1e-6}
NUMBER = re.compile(r"(-?\d+\.\d+)(\**)")


def skip_if_beyond_pyfixest(line):
    """Its interaction of two factors calls `reshape(shape=)`, which came with NumPy 2.1."""
    if np.lib.NumpyVersion(np.__version__) < "2.1.0" and re.search("saturated|ref2=", line):
        pytest.skip("pyfixest needs a newer NumPy for this")


def linear_data():
    return pyfixest.get_data()


def count_data():
    return pyfixest.get_data(model="Fepois")


def binary_data():
    data = linear_data().dropna()
    return data.assign(B=(data["Y"] > data["Y"].median()).astype(int))


def panel_data():
    """Sixty units in twenty states. Two cohorts are treated, and a third never is."""
    rng = np.random.default_rng(0)
    unit, year = (each.ravel() for each in np.meshgrid(range(60), range(2000, 2010), indexing="ij"))
    g = np.array([0, 2003, 2006])[unit % 20 % 3]
    treat = (g > 0) & (year >= g)
    x = rng.normal(size=len(unit))
    effect = treat * (1 + 0.2 * (year - g))
    return pd.DataFrame(
        {
            "unit": unit,
            "state": unit % 20,
            "year": year,
            "g": g,
            "treat": treat,
            "rel_year": np.where(g > 0, year - g, np.inf),
            "x": x,
            "dep_var": unit / 30 + np.sin(year) + effect + x / 2 + rng.normal(size=len(unit)),
        }
    )


def tables():
    return {
        "data": linear_data(),
        "counts": count_data(),
        "binary": binary_data(),
        "panel": panel_data(),
    }


def run(line, namespace):
    """What a notebook's cell would show: the last value, or else what was printed."""
    *statements, last = ast.parse(line).body
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()) as output:
        warnings.simplefilter("ignore")
        exec(compile(ast.Module(statements, []), line, "exec"), namespace)
        value = eval(compile(ast.Expression(last.value), line, "eval"), namespace)
        if isinstance(last, ast.Assign):
            namespace[last.targets[0].id] = value
        return observed(output.getvalue() if value is None else value)


def observed(value):
    """What a result shows now, in plain containers. A fit may be changed in place later."""
    if hasattr(value, "all_fitted_models"):
        return {name: observed(fit) for name, fit in value.all_fitted_models.items()}
    if hasattr(value, "tidy"):
        return {"tidy": value.tidy(), "N": value._N}
    if isinstance(value, Figure):
        return drawn(value)
    if hasattr(value, "as_raw_html"):
        return printed(re.sub(r"<style.*?</style>|<.*?>", " ", value.as_raw_html(), flags=re.S))
    if isinstance(value, list | tuple):
        return [observed(each) for each in value]
    return printed(value) if isinstance(value, str) and "\n" in value else copy.deepcopy(value)


def printed(text):
    """The decimal numbers above a table's notes, each with its stars."""
    table = text.replace("\\*", "*").partition("Significance levels")[0]
    numbers = [[float(number), stars] for number, stars in NUMBER.findall(table)]
    assert numbers, text
    return numbers


def drawn(figure):
    """The terms along the axis, and the ends of the intervals, which pyfixest draws repeatedly."""
    [ax] = figure.axes
    bars = [each for each in ax.collections if isinstance(each, LineCollection)]
    segments = np.array([line for each in bars for line in each.get_segments() if len(line)])
    along = int(segments[0, 0, 0] == segments[0, 1, 0])
    ticks = ax.get_xticklabels() if along else ax.get_yticklabels()
    ends = np.array(sorted(set(map(tuple, segments[:, :, along]))))
    return {"terms": [tick.get_text() for tick in ticks], "ends": ends}


def assert_agree(ours, theirs):
    if isinstance(theirs, pd.DataFrame):
        assert isinstance(ours, pd.DataFrame)
        assert list(ours.columns) == list(theirs.columns)
        for place in range(theirs.shape[1]):
            assert_agree(ours.iloc[:, place], theirs.iloc[:, place])
    elif isinstance(theirs, pd.Series):
        assert isinstance(ours, pd.Series)
        assert (ours.name, ours.index.names) == (theirs.name, theirs.index.names)
        assert list(ours.index) == list(theirs.index)
        assert_agree(list(ours), list(theirs))
    elif isinstance(theirs, dict):
        assert list(ours) == list(theirs)
        assert_agree(list(ours.values()), list(theirs.values()))
    elif isinstance(theirs, list):
        for own, other in zip(ours, theirs, strict=True):
            assert_agree(own, other)
    elif isinstance(theirs, np.ndarray | float | int | np.number):
        assert np.shape(ours) == np.shape(theirs)
        np.testing.assert_allclose(ours, theirs, **TOLERANCE)
    else:  # pyfixest's name for the whole sample is an object that prints as "all"
        assert str(ours) == str(theirs)
