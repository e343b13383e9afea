"""Small simulated trials whose true effects have closed forms: the paper's Examples 1 to 4, and two of our own.

Each returns a table with the columns of `paper_model.COLUMNS` and a control X, and τ(t) for each decision point.
"""

import numpy as np
import polars as pl
from scipy.special import expit

from dcee_pipeline.simulation.paper_model import long_table

PROBABILITY = 0.4
Example = tuple[pl.DataFrame, np.ndarray]


def hidden_moderator(participants: int, random: np.random.Generator, p: float = PROBABILITY) -> Example:
    """Simulate Example 1, in which Y = g(X) + Σ A (α + β X) + ε, so τ(t) = αₜ + βₜ E(X)."""
    alpha = np.array([1.0, 0.5, 0.0])
    beta = np.array([0.4, 0.8, 1.2])
    mean_of_x = 0.5
    shape = (participants, 3)

    x = random.normal(mean_of_x, 1, shape)
    treatment = _flip_coins(random, p, shape)
    outcome = (np.sin(x) + treatment * (alpha + beta * x)).sum(axis=1) + random.standard_normal(participants)
    return _example_table(outcome, x, treatment, probability=p), alpha + beta * mean_of_x


def burden(participants: int, random: np.random.Generator, p: float = PROBABILITY) -> Example:
    """Simulate Example 2, in which Y = g(X) + Σ βₜ Aₜ − Σ αₜ Aₜ Aₜ₊₁ + ε, so τ(t) = βₜ − (αₜ₋₁ + αₜ) p."""
    alpha = np.array([0.5, 1.0, 1.5])
    beta = np.array([1.0, 1.5, 2.0, 2.5])
    shape = (participants, 4)

    x = random.standard_normal(shape)
    treatment = _flip_coins(random, p, shape)
    twice_in_a_row = treatment[:, :-1] * treatment[:, 1:]
    outcome = np.sin(x).sum(axis=1) + treatment @ beta - twice_in_a_row @ alpha + random.standard_normal(participants)
    alpha_before_and_after = np.convolve(alpha, [1, 1])
    return _example_table(outcome, x, treatment, probability=p), beta - alpha_before_and_after * p


def through_covariate(participants: int, random: np.random.Generator, direct: float = 0.0) -> Example:
    """Simulate Example 3, in which A₁ raises P(X₂ = 1) by ρ₁ and X₂ adds γ₂ to Y, so τ(1) = β₁ + γ₂ ρ₁."""
    rho = 0.5
    gamma = 3.0
    shape = (participants, 2)

    treatment = _flip_coins(random, PROBABILITY, shape)
    probability_of_x = np.full(shape, 0.2)
    probability_of_x[:, 1] += rho * treatment[:, 0]
    x = _flip_coins(random, probability_of_x, shape)
    outcome = x @ [1, gamma] + direct * treatment.sum(axis=1) + random.standard_normal(participants)
    return _example_table(outcome, x, treatment), np.array([direct + gamma * rho, direct])


def through_eligibility(participants: int, random: np.random.Generator, direct: float = 0.0) -> Example:
    """Simulate Example 4, in which A₁ lowers P(I₂ = 1) from ρ₀ by ρ₁ and A₂ adds β₂ to Y, so τ(1) = β₁ − β₂ p ρ₁."""
    rho_0 = 0.9
    rho_1 = 0.6
    beta = 4.0
    shape = (participants, 2)

    treatment = _flip_coins(random, PROBABILITY, shape)
    eligible = np.ones(shape)
    eligible[:, 1] = _flip_coins(random, rho_0 - rho_1 * treatment[:, 0], participants)
    treatment *= eligible
    outcome = treatment @ [direct, beta] + random.standard_normal(participants)
    x = random.standard_normal(shape)
    effects = [direct - beta * PROBABILITY * rho_1, beta * (rho_0 - rho_1 * PROBABILITY)]
    return _example_table(outcome, x, treatment, eligible), np.array(effects)


def idle_history(
    participants: int, random: np.random.Generator, points: int = 30, effect: float = 0.0, eligibility: float = 0.8
) -> Example:
    """Simulate Y = effect · Σ A + ε. With no effect, the whole history is noise."""
    shape = (participants, points)
    eligible = _flip_coins(random, eligibility, shape)
    treatment = eligible * _flip_coins(random, PROBABILITY, shape)
    outcome = effect * treatment.sum(axis=1) + random.standard_normal(participants)
    x = random.standard_normal(shape)
    return _example_table(outcome, x, treatment, eligible), np.full(points, effect * eligibility)


def selective_dropout(participants: int, random: np.random.Generator) -> Example:
    """Simulate a treatment that helps more where X is high. Low X or frequent treatment tends to lose the outcome."""
    points = 10
    shape = (participants, points)
    x = random.standard_normal((participants, 1)) + random.standard_normal(shape)
    treatment = _flip_coins(random, PROBABILITY, shape)
    outcome = (treatment * (1 + 0.5 * x)).sum(axis=1) + random.standard_normal(participants)

    probability_of_outcome = expit(1 + 0.8 * x.mean(axis=1) - 3 * (treatment.mean(axis=1) - PROBABILITY))
    has_outcome = _flip_coins(random, probability_of_outcome, participants)
    return _example_table(np.where(has_outcome, outcome, np.nan), x, treatment), np.ones(points)


def _flip_coins(
    random: np.random.Generator, probability: float | np.ndarray, shape: int | tuple[int, int]
) -> np.ndarray:
    """Return floats that are 1 with this probability, and otherwise 0."""
    return (random.random(shape) < probability).astype(float)


def _example_table(
    outcome: np.ndarray,
    x: np.ndarray,
    treatment: np.ndarray,
    eligible: np.ndarray | None = None,
    probability: float = PROBABILITY,
) -> pl.DataFrame:
    """Return the long table of a trial with a constant probability. By default, every decision point is eligible."""
    if eligible is None:
        eligible = np.ones_like(x)
    return long_table(outcome, X=x, treatment=treatment, eligible=eligible, probability=np.full_like(x, probability))
