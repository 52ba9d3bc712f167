"""NIST's certified regression problems (StRD), which are not distributed with fextx.

Put their .dat files in the folder that FEXTX_NIST names.
"""

import os
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import linalg

import fextx

from .checks import each_solver

FOLDER = Path(os.environ.get("FEXTX_NIST", ""))
PROBLEMS = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
PROBLEMS += [f"Wampler{number}" for number in range(1, 6)]

pytestmark = pytest.mark.skipif("FEXTX_NIST" not in os.environ, reason="FEXTX_NIST is not set")


def read(problem):
    """The outcome, the design, whether it starts with a constant, and the certified values."""
    text = (FOLDER / f"{problem}.dat").read_text()
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    data = np.loadtxt(text.splitlines()[first - 1 : last])
    certified = np.array(re.findall(r"^\s+B(\d+) +(\S+) +(\S+)\s*$", text, re.MULTILINE), float)
    y, x, powers = data[:, 0], data[:, 1:], certified[:, 0]
    design = x**powers if x.shape[1] == 1 else np.column_stack([np.ones(len(y)), x])
    return y, design, powers[0] == 0, certified[:, 1], certified[:, 2]


def digits(found, certified):
    return -np.log10(max(np.max(np.abs(np.asarray(found) / certified - 1)), 1e-15))


@each_solver
@pytest.mark.parametrize("problem", PROBLEMS)
def test_as_many_digits_as_householder_qr(problem, solver, recwarn):
    y, design, constant, estimates, errors = read(problem)
    regressors = {f"x{j}": column for j, column in enumerate(design.T[int(constant) :])}
    formula = f"y ~ {int(constant)} + {' + '.join(regressors)}"
    fit = fextx.feols(formula, pl.DataFrame({"y": y, **regressors}), solver=solver)
    if problem == "Filip" and any(issubclass(w.category, fextx.FextxWarning) for w in recwarn):
        assert re.search("collinear|condition|digits", " ".join(str(w.message) for w in recwarn))
        return

    q, r = np.linalg.qr(design)
    householder = linalg.solve_triangular(r, q.T @ y)
    assert not fit.dropped_terms
    found = digits(list(fit.coef().values()), estimates)
    assert found >= min(digits(householder, estimates) - 1.5, 11)
    if errors.all():
        sigma = np.linalg.norm(y - design @ householder) / np.sqrt(len(y) - len(r))
        their_errors = sigma * np.linalg.norm(linalg.solve_triangular(r, np.eye(len(r))), axis=1)
        assert digits(list(fit.se().values()), errors) >= min(digits(their_errors, errors) - 1.5, 8)
