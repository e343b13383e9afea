"""The controls as one matrix, built once for every arm and fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcee_pipeline.errors import listing, warn
from dcee_pipeline.estimation.formulas.bases import Spline, penalized_spline
from dcee_pipeline.estimation.formulas.design_matrix import learn_design
from dcee_pipeline.estimation.formulas.formula_functions import bind_arguments
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.trial import Trial


@dataclass(frozen=True)
class Products:
    """A basis whose columns are weighted sums of products of some inputs. It is used as a `Spline` is."""

    factors: Sequence[tuple[int, ...]]  # the inputs of each product
    weights: np.ndarray  # (products, columns)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the basis at the (rows, inputs) values, as (rows, columns)."""
        return np.array([x[:, factors].prod(axis=1) for factors in self.factors]).T @ self.weights

    def combined(self, weights: np.ndarray) -> "Products":
        """Return the basis whose columns are these weighted sums of this one's."""
        return replace(self, weights=self.weights @ weights)


@dataclass(frozen=True)
class Smooth:
    """A block of columns with one penalty, such as what s(x) adds to the straight line in x."""

    name: str
    x: np.ndarray  # (rows,), or for products (rows, inputs)
    spline: Spline | Products
    penalty: np.ndarray  # (knots − 2, knots − 2)
    per_participant: bool  # whether x never changes within a participant

    def columns(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the basis as (rows, knots − 2). It is not kept, since it would outweigh the rest of a log."""
        return self.spline(self.x[rows])


@dataclass(frozen=True)
class Controls:
    """The design matrix of a formula of controls, with its smooths beside it."""

    names: list[str]
    matrix: np.ndarray  # (rows, names), the intercept first, with s(x) as x and nothing missing
    smooths: list[Smooth]
    imputed: dict[str, int]  # how many rows lacked each variable

    def take(self, rows: np.ndarray) -> "Controls":
        """Return the controls of these rows, on the same bases."""
        smooths = [replace(smooth, x=smooth.x[rows]) for smooth in self.smooths]
        return replace(self, matrix=self.matrix[rows], smooths=smooths)

    def warn_if_imputed(self) -> None:
        if self.imputed:
            counts = listing(f"{name} on {count:,}" for name, count in self.imputed.items())
            warn(
                f"Controls are missing on some of the {len(self.matrix):,} decision points: {counts}. Each was "
                "replaced by its mean, with an indicator. This costs precision but adds no bias."
            )


def build_controls(trial: Trial, text: str, knots: int | None = None) -> Controls:
    """Evaluate a formula of controls. A missing value becomes the mean, and gets an indicator among the columns.

    `knots` is the default size of a smooth. Without it, s(x) is read as x.
    """
    formula = read_formula(text)
    design, blocks = learn_design(formula, trial.table, trial.refuse, moderators=False)
    missing_indicators = {}
    smooths = []
    for index, variable in formula.variables.items():
        name = variable.node.text
        block = blocks[index]
        # A missing value makes its whole row of the block NaN.
        is_missing = np.isnan(block[:, 0]) if block.size else np.zeros(len(block), dtype=bool)
        known = block
        if is_missing.any():
            known = block[~is_missing]
            # Beside its indicator, the value filled in makes no difference to a linear fit.
            means = known.mean(axis=0) if len(known) else 0.0
            blocks[index] = np.where(is_missing[:, None], means, block)
            missing_indicators[name] = is_missing
        if variable.smooth and knots is not None:
            knot_count = int(bind_arguments(variable.node).settings.get("k", knots))
            spline_and_penalty = penalized_spline(known[:, 0], knot_count)
            if spline_and_penalty is not None:
                spline, penalty = spline_and_penalty
                x = blocks[index][:, 0]
                smooths.append(Smooth(name, x, spline, penalty, per_participant=trial.never_varies(x)))
    matrix = design.matrix(blocks, len(trial.member))
    if missing_indicators:
        matrix = np.vstack([matrix.T, *missing_indicators.values()]).T  # stored by column, like the design
    return Controls(
        names=design.names + [f"is.na({name})" for name in missing_indicators],
        matrix=matrix,
        smooths=smooths,
        imputed={name: int(is_missing.sum()) for name, is_missing in missing_indicators.items()},
    )
