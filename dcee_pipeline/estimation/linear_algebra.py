"""Least-squares building blocks that keep their accuracy whatever the columns' units and origins."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dcee_pipeline.parallel import in_parts

CHUNK_ROWS = 8_192  # so that working arrays stay in the processor's cache
BLOCK_ROWS = 4 * CHUNK_ROWS  # large enough that threads spend their time in numpy and not in Python
# A column is collinear when its residual is this small, relative to the columns that were subtracted from it.
COLLINEAR = 1e-12
# The same for a Gram matrix, whose squares halve the digits of accuracy.
COLLINEAR_IN_GRAM = 1e-10
WELL_CONDITIONED = 1e-5  # the least eigenvalue of the columns' correlations at which a Gram matrix is accurate


@cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.special")  # it brings its own BLAS, which must be loaded to be found
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    Our matrices are narrow, so threads gain little, and a sum's last bits would depend on their number.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


def by_parts(function: Callable[[slice], np.ndarray], *shape: int, size: int | None = None) -> np.ndarray:
    """Return an array of this shape, whose last axis is the rows. `function` gives its values on a slice of rows.

    Filling it in parts of `size` rows uses several cores, and keeps temporary arrays small.
    """
    whole = np.empty(shape)

    def fill(rows: slice) -> None:
        whole[..., rows] = function(rows)

    list(in_parts(fill, shape[-1], size))
    return whole


@dataclass(frozen=True)
class Rotation:
    """Takes rows of a design to well-conditioned coordinates: (row − row[0] · centre) @ matrix.

    The centre is scaled by the intercept's entry, so that the map is linear and also serves for contrasts.
    """

    centre: np.ndarray  # (columns,) zero for the intercept, and all zero without one
    matrix: np.ndarray  # (columns, rank)
    aliases: dict[int, list[int]]  # each column left out, and the earlier columns that it is a combination of

    @classmethod
    def identity(cls, size: int) -> "Rotation":
        return cls(centre=np.zeros(size), matrix=np.eye(size), aliases={})

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Take (rows, columns) to (rows, rank)."""

        def rotate(part: slice) -> np.ndarray:
            columns = rows[part].T
            return self.matrix.T @ (columns - self.centre[:, None] * columns[0])

        rank = self.matrix.shape[1]
        return by_parts(rotate, rank, len(rows), size=BLOCK_ROWS).T


def newton(
    step_at: Callable[[np.ndarray], tuple[np.ndarray, bool]], size: int, most_steps: int, longest_step: float
) -> tuple[np.ndarray, bool]:
    """Run Newton's method from zero, and return the (size,) coefficients and whether they converged.

    `step_at` gives the step from some coefficients, and whether it is small enough to be the last. A step is shortened
    so that no coefficient moves by more than `longest_step`.
    """
    coefficients = np.zeros(size)
    for _ in range(most_steps):
        step, is_last = step_at(coefficients)
        damping = max(np.abs(step).max() / longest_step, 1)
        coefficients = coefficients + step / damping
        if is_last:
            return coefficients, True
    return coefficients, False


def triangular_root(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular R with RᵀR = matrixᵀ matrix. It comes from a QR decomposition, without squaring."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def orthonormalize(design: np.ndarray, weights: np.ndarray, intercept: bool) -> Rotation:
    """Return the rotation that makes a (rows, columns) design orthonormal under these row weights.

    As in R, a column that is a combination of earlier ones is the one left out.
    """
    column_count = design.shape[1]
    centre = weights @ design / weights.sum() if intercept else np.zeros(column_count)
    centre[0] = 0
    # This small matrix has the same inner products between its columns as the centred, weighted design.
    triangle = _weighted_root(design, centre, weights)
    uncentred_norms = np.hypot(np.linalg.norm(triangle, axis=0), centre * np.sqrt(weights.sum()))

    # Gram–Schmidt on its columns. Throughout, basis = triangle @ matrix and residual = triangle @ combination.
    basis = np.zeros((len(triangle), 0))
    matrix = np.zeros((column_count, 0))
    aliases = {}
    for column in range(column_count):
        residual = triangle[:, column]
        combination = np.zeros(column_count)
        combination[column] = 1
        for _ in range(2):  # the second pass removes what rounding left of the first
            projection = basis.T @ residual
            residual = residual - basis @ projection
            combination = combination - matrix @ projection
        length = np.linalg.norm(residual)
        contributions = np.abs(combination) * uncentred_norms
        if length > COLLINEAR * contributions.sum():
            basis = np.column_stack([basis, residual / length])
            matrix = np.column_stack([matrix, combination / length])
        else:
            is_involved = contributions[:column] > 1e-6 * contributions.max()
            aliases[column] = np.flatnonzero(is_involved).tolist()
    return Rotation(centre, matrix, aliases)


def _weighted_root(design: np.ndarray, centre: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the triangular root of the centred, weighted design, without copying more than a chunk of it."""
    roots = []
    for start in range(0, len(design), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        weighted_columns = (design[rows] - centre).T * np.sqrt(weights[rows])
        roots.append(triangular_root(weighted_columns.T))
    return triangular_root(np.vstack(roots))


def standardize(matrix: np.ndarray) -> Rotation:
    """Return the rotation that centres and scales the columns after the intercept, and drops constant ones.

    If the columns are nearly collinear, it makes them orthonormal instead, which takes longer.
    """
    row_count = len(matrix)
    centre = matrix.mean(axis=0)
    centre[0] = 0
    chunks = (matrix[start : start + CHUNK_ROWS] - centre for start in range(0, row_count, CHUNK_ROWS))
    covariance = np.sum([chunk.T @ chunk for chunk in chunks], axis=0) / row_count
    sd = np.sqrt(covariance.diagonal())
    varies = sd > 1e-12 * np.abs(centre)
    scaling = np.eye(len(covariance))[:, varies] / sd[varies]
    correlation = scaling.T @ covariance @ scaling
    if np.linalg.eigvalsh(correlation)[0] > WELL_CONDITIONED:
        return Rotation(centre, scaling, aliases={})
    return orthonormalize(matrix, np.full(row_count, 1 / row_count), intercept=True)


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Return the positions of the columns that are not combinations of those before them, from their Gram matrix."""
    residual_gram = gram.copy()  # once the kept columns are regressed out
    kept = []
    for column in range(len(gram)):
        pivot = residual_gram[column, column]
        if pivot > COLLINEAR_IN_GRAM * gram[column, column]:
            kept.append(column)
            residual_gram -= np.outer(residual_gram[column], residual_gram[column] / pivot)
    return np.array(kept, dtype=int)


def block_diagonal(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Put arrays along the diagonal of their last two axes."""
    grid = [[np.zeros((*left.shape[:-1], above.shape[-1])) for above in blocks] for left in blocks]
    for index, block in enumerate(blocks):
        grid[index][index] = block
    return np.block(grid)
