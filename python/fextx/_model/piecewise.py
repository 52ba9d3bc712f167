"""Piecewise polynomials: all that `scale`, `poly` and `bs` keep of the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]


class Polynomial(NamedTuple):
    origin: float
    # Of the powers of the distance from the origin, from the constant up.
    coefficients: tuple[float, ...]

    def at(self, values: _Floats) -> _Floats:
        distances, total = values - self.origin, np.zeros(len(values))
        for coefficient in reversed(self.coefficients):
            total *= distances
            total += coefficient
        return total


class Piecewise(NamedTuple):
    """Each piece after the first begins at a break. The outer two go on for ever."""

    breaks: tuple[float, ...]
    pieces: tuple[Polynomial, ...]

    def at(self, values: _Floats) -> _Floats:
        if not self.breaks:
            return self.pieces[0].at(values)
        places, result = np.searchsorted(self.breaks, values, "right"), np.zeros(len(values))
        for place, piece in enumerate(self.pieces):
            if piece.coefficients:
                rows = np.flatnonzero(places == place)
                result[rows] = piece.at(values[rows])
        return result

    def encoded(self) -> dict[str, object]:
        return {"breaks": self.breaks, "pieces": [piece._asdict() for piece in self.pieces]}


class LearnedBasis(NamedTuple):
    columns: tuple[Piecewise, ...]
    # The range of the values that a spline was fitted to.
    bounds: tuple[float, float] | None = None


# By the call, as in "poly(x, 2)".
Learned: TypeAlias = Mapping[str, LearnedBasis]


def b_splines(low: float, knots: Sequence[float], high: float, degree: int) -> LearnedBasis:
    """The basis without its first function, by de Boor's recurrence on polynomials."""
    padded = [*[low] * (degree + 1), *knots, *[high] * (degree + 1)]
    spans = [at for at in range(len(padded) - 1) if padded[at] < padded[at + 1]]
    on_spans = [_splines_on(padded, span, degree) for span in spans]
    breaks = tuple(padded[span] for span in spans[1:])

    def column(index: int) -> Piecewise:
        pieces = (
            Polynomial(padded[span], tuple(own[index].tolist()) if index in own else ())
            for span, own in zip(spans, on_spans, strict=True)
        )
        return Piecewise(breaks, tuple(pieces))

    return LearnedBasis(tuple(map(column, range(1, len(knots) + degree + 1))), (low, high))


def _splines_on(knots: Sequence[float], span: int, degree: int) -> dict[int, _Floats]:
    """The coefficients of the functions that are not zero from `knots[span]` to the next."""
    origin, splines = knots[span], {span: np.ones(1)}
    for order in range(1, degree + 1):
        higher = {index: np.zeros(order + 1) for index in range(span - order, span + 1)}
        for index, spline in splines.items():
            start, end = knots[index], knots[index + order]
            higher[index] += np.convolve(spline, [origin - start, 1]) / (end - start)
            higher[index - 1] += np.convolve(spline, [end - origin, -1]) / (end - start)
        splines = higher
    return splines
