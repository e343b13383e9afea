"""The distal and proximal estimators again, each as one stack of equations with a sandwich from numerical slopes.

They share no code with the library. The trial is a `feedback_trial`, whose rows fill a grid, and Z is the moderator.
"""

import numpy as np
import polars as pl
from scipy.optimize import root
from scipy.special import expit


def solved_together(equations, size, units):
    """`equations` takes θ to (size, participants) sums. Return θ, and its sandwich and jackknife covariances."""
    theta = root(lambda theta: equations(theta).sum(axis=1), np.zeros(size), tol=1e-12).x

    def by_unit(theta):
        return np.array([np.bincount(units, row) for row in equations(theta)]).T

    slopes = np.stack([(by_unit(theta + step) - by_unit(theta - step)) / 2e-6 for step in 1e-6 * np.eye(size)], axis=-1)
    scores = by_unit(theta)
    sandwich = np.linalg.solve(slopes.sum(axis=0), scores.T).T
    jackknife = np.linalg.solve(slopes.sum(axis=0) - slopes, scores[..., None])[..., 0]
    return theta, {"sandwich": sandwich.T @ sandwich, "jackknife": jackknife.T @ jackknife}


def solved(equations, size, units):
    """Return θ and its sandwich standard errors."""
    theta, covariances = solved_together(equations, size, units)
    return theta, np.sqrt(np.diag(covariances["sandwich"]))


def grids(table, *names):
    """Each column as (participants, decision points)."""
    return [table[name].cast(pl.Float64).to_numpy().reshape(table["id"].n_unique(), -1) for name in names]


def later(values, beyond):
    return np.column_stack([values[:, 1:], np.full(len(values), beyond)])


def design_of(table, options):
    a, eligible, z, x, y, team = grids(table, "A", "eligible", "Z", "X", options["outcome"], "team")
    chances = grids(table, *np.atleast_1d(options["probability"]))
    units = team[:, 0].astype(int) if "cluster" in options else np.arange(len(a))
    return a, eligible, np.array([z**0, z]), x, y, [1 - sum(chances), *chances], units


def distal_twin(table, options, predictions, shift=0):
    """From one repeat of the library's stage 1. The estimates, and their standard errors."""
    a, eligible, f, x, y, p, units = design_of(table, options)
    keys = predictions.select(pl.exclude("decision"), id=pl.col("participant").cast(int), t="decision")
    stage_1 = table.select("id", "t").join(keys, on=["id", "t"], how="left", maintain_order="left").fill_null(0.5)
    seen, y, mu = ~np.isnan(y[:, 0]), np.nan_to_num(y), grids(stage_1, *(f"mu{arm}" for arm in range(len(p))))
    if "probability_controls" in options:
        p = [1 - grids(stage_1, "probability")[0], *grids(stage_1, "probability")]
    rho = [np.where(eligible, (a == arm) / chance, 1) for arm, chance in enumerate(p)]
    omega = grids(table, options["time_weights"])[0] if "time_weights" in options else np.ones_like(y)
    if "steps" in options:
        omega = omega * later(np.ones_like(y), 0)
    g = np.array([x[:, 0] ** 0, x.mean(axis=1), *((a == arm).mean(axis=1) for arm in range(1, len(p)))])
    g = g if options.get("missing_outcome") == "weight" else g[:0]

    def pseudo_outcomes(y):
        if "mediator" in options:
            after, nu, pi = grids(stage_1, "mu", "nu", "pi")
            crossed = (a * (y - after) * (1 - pi) / pi + (1 - a) * (after - nu)) / p[0] + nu
            untreated, treated = (r * (y - m) + m for r, m in zip(rho, mu, strict=True))
            return [(eligible * crossed, eligible * untreated), (eligible * treated, eligible * crossed)]
        phi = [r * y - (r - 1) * m for r, m in zip(rho, mu, strict=True)]
        if "steps" in options:
            phi = [one + r * (later(r, 1) - 1) * (y - later(m, 0)) for one, r, m in zip(phi, rho, mu, strict=True)]
        return [(one, phi[0]) for one in phi[1:]]

    def equations(theta):
        pi, rows = np.ones(len(y)), []
        if len(g):
            pi = expit(theta[: len(g)] @ g)
            leverage = pi * (1 - pi) * (g * np.linalg.solve(g * pi * (1 - pi) @ g.T, g)).sum(axis=0)
            rows = list(g * (seen - pi + leverage * (0.5 - pi)))  # Firth's score
        pairs = pseudo_outcomes(y + shift * (1 - pi[:, None]))
        for (one, other), beta in zip(pairs, theta[len(g) :].reshape(-1, 2), strict=True):
            line = np.tensordot(beta, f, 1)
            residual = one * np.exp(-line) - other if options.get("scale") == "ratio" else one - other - line
            rows += list((f * omega * residual).sum(axis=2) * seen / pi)
        return np.array(rows)

    theta, errors = solved(equations, len(g) + 2 * len(pseudo_outcomes(y)), units)
    return theta[len(g) :], errors[len(g) :]


def proximal_twin(table, options, shift=0):
    """The coefficients of the controls 1, X and Z, and then the effects'; and their standard errors."""
    a, eligible, f, x, y, p, units = design_of(table, options)
    arms, is_ratio, in_range = range(1, len(p)), options.get("scale") == "ratio", eligible
    weights = np.ones_like(y)
    if "lag" in options:
        y, in_range = later(y, np.nan), eligible * later(np.ones_like(y), 0)
        weights = later(np.where(eligible, (a == 0) / p[0], 1), 1)
    seen, y, g = ~np.isnan(y), np.nan_to_num(y), np.array([f[0], x, f[1]])
    centre = p if options.get("centred") else [np.average(chance, weights=in_range * seen) for chance in p]
    weights = weights * in_range * seen * sum((a == arm) * centre[arm] / p[arm] for arm in range(len(p)))
    centred = np.vstack([f * ((a == arm) - centre[arm]) for arm in arms])
    exposure = np.vstack([f * (a == arm) for arm in arms]) if is_ratio and not options.get("centred") else centred
    h = np.vstack([g, *(g * (a == arm) for arm in arms)])
    h = h if options.get("missing_outcome") == "weight" else h[:0]

    def equations(theta):
        gamma, alpha, beta = np.split(theta, [len(h), len(h) + len(g)])
        pi = expit(np.tensordot(gamma, h, 1)) if len(h) else 1
        outcome, base, effect = y + shift * (1 - pi), np.tensordot(alpha, g, 1), np.tensordot(beta, exposure, 1)
        residual = outcome * np.exp(-effect) - np.exp(base) if is_ratio else outcome - base - effect
        return np.vstack([h * in_range * (seen - pi), np.vstack([g, centred]) * weights / pi * residual]).sum(axis=2)

    theta, errors = solved(equations, len(h) + len(g) + len(centred), units)
    return theta[len(h) :], errors[len(h) :]
