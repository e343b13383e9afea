"""Least-squares building blocks that keep their accuracy whatever the columns' units and origins."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# A column is collinear when what it adds is this small beside the numbers whose rounding could have made it.
COLLINEAR = 1e-12
# The same for a Gram matrix, which has half the digits to spare.
COLLINEAR_IN_GRAM = 1e-10


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Our matrices are narrow, so threads gain little, and a sum's last bits would depend on their number."""
    return _thread_pools().limit(limits=1, user_api="blas")


@dataclass(frozen=True)
class Rotation:
    """Takes rows of a design to orthonormal coordinates: (row − row[0] · centre) @ matrix."""

    centre: np.ndarray  # (columns,) zero for the intercept, and all zero without one
    matrix: np.ndarray  # (columns, rank)
    aliases: dict[int, list[int]]  # each column left out, and the earlier columns it is a combination of

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return (self.matrix.T @ (rows.T - self.centre[:, None] * rows[:, 0])).T


def orthonormalize(design: np.ndarray, weights: np.ndarray, intercept: bool) -> Rotation:
    """Orthonormal under these row weights. As in R, a column that repeats earlier ones is the one left out."""
    count = design.shape[1]
    centre = weights @ design / weights.sum() * intercept
    centre[0] = 0
    triangle = np.linalg.qr(((design - centre).T * np.sqrt(weights)).T, mode="r")
    sizes = np.hypot(np.linalg.norm(triangle, axis=0), centre * np.sqrt(weights.sum()))
    basis, matrix, aliases = np.zeros((len(triangle), 0)), np.zeros((count, 0)), {}
    for column in range(count):
        residual, recipe = triangle[:, column], np.eye(1, count, column)[0]
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlap = basis.T @ residual
            residual, recipe = residual - basis @ overlap, recipe - matrix @ overlap
        length, parts = np.linalg.norm(residual), np.abs(recipe) * sizes
        if length > COLLINEAR * parts.sum():
            basis, matrix = np.column_stack([basis, residual / length]), np.column_stack([matrix, recipe / length])
        else:
            aliases[column] = np.flatnonzero(parts[:column] > 1e-6 * parts.max()).tolist()
    return Rotation(centre, matrix, aliases)


def independent_columns(gram: np.ndarray) -> np.ndarray:
    """Positions of the columns that add something to those before them."""
    rest, kept = gram.copy(), []
    for column in range(len(gram)):
        if rest[column, column] > COLLINEAR_IN_GRAM * gram[column, column]:
            kept.append(column)
            rest -= np.outer(rest[column], rest[column] / rest[column, column])
    return np.array(kept, dtype=int)
