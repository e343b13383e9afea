"""Spline and polynomial bases. Each is built on the analysed values, and can then be evaluated anywhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcee_pipeline.estimation.linear_algebra import BLOCK_ROWS
from dcee_pipeline.parallel import in_parts

Basis = Callable[[np.ndarray], np.ndarray]  # takes (rows,) values to (rows, columns)


@dataclass(frozen=True)
class Spline:
    """A basis whose columns are piecewise polynomials.

    Each piece lies between two breaks, and is a polynomial in u, which runs from 0 to 1 across it. Beyond the outer
    breaks a column continues its last polynomial or, with `linear_outside`, its tangent.
    """

    breaks: np.ndarray  # (pieces + 1,)
    coefficients: np.ndarray  # (degree + 1, columns, pieces), lowest power first
    linear_outside: bool = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the basis at these values, as (rows, columns)."""
        values = np.empty((self.coefficients.shape[1], len(x)))
        for start in range(0, len(x), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            self._evaluate_pieces(x[rows], out=values[:, rows])
        if self.linear_outside:
            self._extend_linearly(x, out=values)
        return values.T

    def _evaluate_pieces(self, x: np.ndarray, out: np.ndarray) -> None:
        """Fill the (columns, rows) array `out` by Horner's rule, in place."""
        # With so few breaks, counting them is several times quicker than a binary search.
        piece = (x >= self.breaks[1:-1, None]).sum(axis=0, dtype=np.uint16).astype(np.intp)
        u = (x - self.breaks[piece]) / np.diff(self.breaks)[piece]
        for column, values in enumerate(out):
            highest_power, *lower_powers = self.coefficients[::-1, column]
            highest_power.take(piece, out=values, mode="clip")  # "clip" skips the check of bounds
            for coefficients in lower_powers:
                values *= u
                values += coefficients.take(piece, mode="clip")

    def _extend_linearly(self, x: np.ndarray, out: np.ndarray) -> None:
        """Overwrite the (columns, rows) array `out` with the tangents, where x is beyond the outer breaks."""
        ends = self.breaks[[0, -1]]
        heights = self.at_ends()
        slopes = self.derivative().at_ends()
        for side, is_outside in enumerate([x < ends[0], x > ends[1]]):
            distance = x[is_outside] - ends[side]
            out[:, is_outside] = heights[side, :, None] + slopes[side, :, None] * distance

    def derivative(self) -> "Spline":
        """Return each column's derivative with respect to x."""
        powers = np.arange(1, len(self.coefficients))[:, None, None]
        return Spline(self.breaks, self.coefficients[1:] * powers / np.diff(self.breaks))

    def at_ends(self) -> np.ndarray:
        """Return the values at the first and the last break, as (2, columns)."""
        at_first = self.coefficients[0, :, 0]  # u = 0 in the first piece
        at_last = self.coefficients[:, :, -1].sum(axis=0)  # u = 1 in the last
        return np.array([at_first, at_last])

    def combined(self, weights: np.ndarray, linear_outside: bool = False) -> "Spline":
        """Return linear combinations of the columns. `weights` is (old columns, new columns)."""
        return Spline(self.breaks, weights.T @ self.coefficients, linear_outside)


def _b_splines(interior_knots: np.ndarray, ends: np.ndarray, degree: int) -> Spline:
    """Return all the B-splines on these knots, by the Cox–de Boor recursion on each piece's coefficients.

    SciPy's `BSpline` gives the same basis, but importing it takes longer than fitting a small trial.
    """
    knots = np.sort(np.concatenate([np.repeat(ends, degree + 1), interior_knots]))
    breaks = np.unique(knots)
    piece_starts = breaks[:-1]
    piece_widths = np.diff(breaks)
    # Those of degree 0 are 1 between two neighbouring knots. The axes are (power of u, B-spline, piece).
    splines = np.zeros((degree + 1, len(knots) - 1, len(piece_starts)))
    splines[0] = (knots[:-1, None] <= piece_starts) & (piece_starts < knots[1:, None])
    for order in range(1, degree + 1):
        # Each B-spline is multiplied by a ramp that rises from 0 to 1 over its support. Within a piece, that ramp is
        # offset + slope · u.
        supports = (knots[order:] - knots[:-order])[:, None]
        supports[supports == 0] = np.inf  # between repeated knots the B-spline is zero
        offsets = (piece_starts - knots[:-order, None]) / supports
        slopes = piece_widths / supports
        rising = splines * offsets
        rising[1:] += splines[:-1] * slopes
        falling = splines - rising
        # A B-spline of the next degree is the rising part of one plus the falling part of its neighbour.
        splines = rising[:, :-1] + falling[:, 1:]
    return Spline(breaks, splines)


def regression_spline(x: np.ndarray, natural: bool, settings: dict[str, Any]) -> Spline:
    """Return R's `ns()` if natural, and else its `bs()`. `settings` holds the call's arguments by R's names."""
    degree = int(settings.get("degree", 3))
    intercept = int(settings.get("intercept", False))
    ends = np.array(settings.get("Boundary.knots", (x.min(), x.max())))
    interior_knots = np.atleast_1d(settings.get("knots", ()))
    knots_from_df = int(settings.get("df", 0)) - intercept - (1 if natural else degree)
    if knots_from_df > 0:
        inside = x[(ends[0] <= x) & (x <= ends[1])]
        quantiles = np.linspace(0, 1, knots_from_df + 2)[1:-1]
        interior_knots = np.quantile(inside if len(inside) else ends, quantiles)
    spline = _b_splines(interior_knots, ends, degree)
    # The B-splines sum to 1, so dropping the first takes the constant out of their span.
    all_columns = np.eye(spline.coefficients.shape[1])
    spline = spline.combined(all_columns if intercept else all_columns[:, 1:])
    if not natural:
        return spline
    # A natural spline has no curvature at either end: keep the null space of those two constraints.
    end_curvatures = spline.derivative().derivative().at_ends()
    null_space = np.linalg.qr(end_curvatures.T, mode="complete").Q[:, 2:]
    return spline.combined(null_space, linear_outside=True)


def penalized_spline(x: np.ndarray, knots: int) -> tuple[Spline, np.ndarray] | None:
    """Return what a natural cubic spline adds to a straight line, and the matrix of its penalty ∫ f''(x)² dx.

    With the line this spans mgcv's `bs = "cr"`. B-splines keep it well conditioned however skewed x is. The result is
    None if x has fewer than three distinct values.
    """
    distinct_in_parts = in_parts(lambda rows: np.unique(x[rows]), len(x))
    distinct = np.unique(np.concatenate(list(distinct_in_parts)))
    knots = min(knots, len(distinct))
    if knots < 3:
        return None
    # The knots are evenly spaced quantiles of the distinct values.
    ranks = np.linspace(0, len(distinct) - 1, knots)
    below = np.minimum(ranks.astype(int), len(distinct) - 2)
    places = distinct[below] + (ranks - below) * (distinct[below + 1] - distinct[below])
    cubic = _b_splines(places[1:-1], ends=distinct[[0, -1]], degree=3)

    # The first and last B-splines are dropped, so every column is zero at both ends. The second and the last but one
    # are added to each of the others, in the amounts that cancel its curvature at the ends.
    end_curvatures = cubic.derivative().derivative().at_ends()
    weights = np.eye(knots + 2)[:, 2:-2]
    weights[1] = -end_curvatures[0, 2:-2] / end_curvatures[0, 1]
    weights[-2] = -end_curvatures[1, 2:-2] / end_curvatures[1, -2]
    spline = cubic.combined(weights)

    # On each piece f'' is a straight line, so the integral of its square is width · (middle² + rise² / 12).
    start, rise = spline.derivative().derivative().coefficients
    middle = start + rise / 2
    widths = np.diff(spline.breaks)
    penalty = (middle * widths) @ middle.T + (rise * widths) @ rise.T / 12
    return spline, penalty


@dataclass(frozen=True)
class OrthogonalPolynomials:
    """R's `poly()`. With x centred, each column is ((x − shift) · the last − its norm · the one before) / norm."""

    centre: float
    constant: float  # the polynomial of degree 0, which is not a column
    shifts: list[float]  # one for each degree
    norms: list[float]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the basis at these values, as (rows, degree)."""
        columns = [np.zeros_like(x), np.full_like(x, self.constant)]
        last_norm = 0.0
        for shift, norm in zip(self.shifts, self.norms, strict=True):
            following = (x - self.centre - shift) * columns[-1] - last_norm * columns[-2]
            columns.append(following / norm)
            last_norm = norm
        return np.array(columns[2:]).T


def polynomial(x: np.ndarray, degree: int, raw: bool) -> Basis:
    """Return R's `poly()`: plain powers if `raw`, and else polynomials that are orthonormal over these values."""
    if raw:
        return partial(_powers, degree)
    centre = x.mean()
    centred = x - centre
    constant = len(x) ** -0.5
    shifts = []
    norms = []
    previous = np.zeros_like(centred)
    current = np.full_like(centred, constant)
    norm = 0.0
    for _ in range(degree):
        shift = (centred * current) @ current
        following = (centred - shift) * current - norm * previous
        norm = float(np.linalg.norm(following))
        shifts.append(shift)
        norms.append(norm)
        previous = current
        current = following / norm
    return OrthogonalPolynomials(centre, constant, shifts, norms)


def _powers(degree: int, x: np.ndarray) -> np.ndarray:
    return x[:, None] ** np.arange(1, degree + 1)
