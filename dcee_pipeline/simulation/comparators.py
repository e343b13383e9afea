"""GEE and g-estimation, as the paper sets them against its estimator. Neither targets the distal effect.

Each takes a trial of the paper's model and gives the estimates and standard errors of the treatment's coefficients.
"""

import numpy as np
import polars as pl

from dcee_pipeline.simulation.paper_model import DECISION_POINTS


def _arrays(trial: pl.DataFrame, moderated: bool) -> tuple[np.ndarray, ...]:
    """Controls (1, X, Z), moderators, treatment, its probability and the outcome, each (participants, points, k)."""
    x, z, a, p, eligible, y = (
        trial[name].to_numpy().reshape(-1, DECISION_POINTS, 1)
        for name in ("X", "Z", "treatment", "probability", "eligible", "Y")
    )
    controls = np.concatenate([np.ones_like(x), x, z], axis=2)
    return controls, controls[:, :, [0, 2] if moderated else [0]], a, p * eligible, y


def gee(trial: pl.DataFrame, moderated: bool) -> tuple[np.ndarray, np.ndarray]:
    """Regress the outcome on the controls and treatment over all rows: working independence, robust errors."""
    controls, moderators, treatment, _, outcome = _arrays(trial, moderated)
    design = np.concatenate([controls, treatment * moderators], axis=2)
    rows = design.reshape(-1, design.shape[2])
    inverse = np.linalg.inv(rows.T @ rows)
    coefficients = inverse @ (outcome.ravel() @ rows)
    influence = (design * (outcome - design @ coefficients[:, None])).sum(axis=1) @ inverse
    return coefficients[3:], np.linalg.norm(influence, axis=0)[3:]


def snmm(trial: pl.DataFrame, moderated: bool) -> tuple[np.ndarray, np.ndarray]:
    """G-estimation of one blip for each decision point, from the last backwards; the blips' mean is the estimate.

    A blip is the effect of treating now and never again. Treatment is centred on its known probability, and the
    standard errors carry each blip's uncertainty back into the earlier ones.
    """
    controls, moderators, treatment, probability, outcome = _arrays(trial, moderated)
    remaining = outcome[:, 0, 0].copy()
    later_designs = later_influences = np.empty((len(remaining), 0))
    blips = []
    for t in reversed(range(DECISION_POINTS)):
        blip_design = treatment[:, t] * moderators[:, t]
        design = np.hstack([controls[:, t], blip_design])
        instruments = np.hstack([controls[:, t], (treatment - probability)[:, t] * moderators[:, t]])
        solver = np.linalg.pinv(instruments.T @ design, rtol=1e-10) @ instruments.T
        coefficients = solver @ remaining
        influence = (solver * (remaining - design @ coefficients)).T - later_influences @ (solver @ later_designs).T
        blips.append(coefficients[3:])
        remaining -= blip_design @ blips[-1]
        later_designs = np.hstack([later_designs, blip_design])
        later_influences = np.hstack([later_influences, influence[:, 3:]])
    mean_influence = later_influences.reshape(len(remaining), DECISION_POINTS, -1).mean(axis=1)
    return np.mean(blips, axis=0), np.linalg.norm(mean_influence, axis=0)
