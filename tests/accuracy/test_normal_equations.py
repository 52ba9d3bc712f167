"""X'X, X'y and the densities equal those of the explicit design."""

import numpy as np
import pytest

from .checks import both, close, each_solver, each_weighting, quiet, term_names
from .datasets import STUDIES

pytestmark = quiet


@each_solver
@each_weighting
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_the_sums_are_those_of_the_indicator_matrix(study, weighting, solver):
    fit, dense, _ = both(study.formula, study.frame, solver=solver, **weighting)
    equations, names = fit.normal_equations(), term_names(fit, dense)
    assert list(equations.names) == fit.tidy(levels=True)["term"].to_list()
    assert equations.rank == dense.rank
    x = dense.x[:, [names.index(name) for name in equations.names]]
    lengths = np.linalg.norm(x, axis=0)
    close(equations.xtx.to_dense(), x.T @ x, "X'X", scale=1e-4 * np.outer(lengths, lengths))
    close(equations.xty, x.T @ dense.y, "X'y", scale=1e-4 * lengths * np.linalg.norm(dense.y))
    assert (equations.xtx.to_scipy().toarray() == equations.xtx.to_dense()).all()


def test_the_densities_count_entries_and_operations_that_are_not_zero():
    study = STUDIES["grunfeld"]
    fit, dense, _ = both(study.formula, study.frame)
    equations, filled = fit.normal_equations(), (dense.x != 0).astype(int)
    close(equations.matrix_density, filled.mean())
    # A sum of m products takes 2m - 1 operations.
    operations = np.maximum(2 * filled.T @ filled - 1, 0)
    close(equations.operation_density, operations.mean() / (2 * dense.n - 1))
