"""Parallel Cholesky factorisation, and the inverse from the factor."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fextx import _core
from fextx._errors import DataError
from fextx._model.options import check_threads

__all__ = ["cholesky", "inverse", "inverse_diagonal"]


def cholesky(a: ArrayLike, *, threads: int | None = None) -> NDArray[np.float64]:
    """The upper triangular `r` with `r.T @ r == a`, for a symmetric positive definite `a`."""
    return _core.cholesky(_square("a", a), (check_threads(threads), None))


def inverse(r: ArrayLike, *, threads: int | None = None) -> NDArray[np.float64]:
    """The inverse of `r.T @ r`, from the upper triangular factor `r`."""
    return _core.inverse(_square("r", r), (check_threads(threads), None))


def inverse_diagonal(r: ArrayLike, *, threads: int | None = None) -> NDArray[np.float64]:
    """The diagonal of `inverse(r)`, without forming the rest."""
    return _core.inverse_diagonal(_square("r", r), (check_threads(threads), None))


def _square(name: str, matrix: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.asarray(matrix)
    except ValueError as error:
        raise DataError(f"{name} must be a square matrix: {error}") from error
    if array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, not {array.dtype}.")
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise DataError(f"{name} must be a square matrix, but has shape {array.shape}.")
    return np.require(array, np.float64, ["A"] if array.flags.f_contiguous else ["A", "C"])
