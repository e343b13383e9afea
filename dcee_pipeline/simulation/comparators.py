"""GEE and g-estimation, as the paper sets them against its estimator. Neither targets the distal effect.

Each takes a trial of the paper's model and gives the estimates and standard errors of the treatment's coefficients.
"""

import numpy as np
import polars as pl

from dcee_pipeline.simulation.paper_model import DECISION_POINTS

# A design's first columns are the controls 1, X and Z. The rest belong to the treatment.
_TREATMENT_TERMS = slice(3, None)


class _TrialArrays:
    """A trial's columns, each with the shape (participants, decision points, terms)."""

    def __init__(self, trial: pl.DataFrame, moderated: bool) -> None:
        def column(name: str) -> np.ndarray:
            return trial[name].to_numpy().reshape(-1, DECISION_POINTS, 1)

        self.controls = np.concatenate([np.ones_like(column("X")), column("X"), column("Z")], axis=2)
        self.moderators = self.controls[:, :, [0, 2] if moderated else [0]]  # the intercept, and Z if moderated
        self.treatment = column("treatment")
        self.centred_treatment = self.treatment - column("probability") * column("eligible")
        self.outcome = column("Y")


def gee(trial: pl.DataFrame, moderated: bool) -> tuple[np.ndarray, np.ndarray]:
    """Regress the outcome on the controls and treatment over all rows, with working independence and robust errors."""
    arrays = _TrialArrays(trial, moderated)
    design = np.concatenate([arrays.controls, arrays.treatment * arrays.moderators], axis=2)
    rows = design.reshape(-1, design.shape[2])
    bread = np.linalg.inv(rows.T @ rows)
    coefficients = bread @ (arrays.outcome.ravel() @ rows)

    residuals = arrays.outcome - design @ coefficients[:, None]
    scores = (design * residuals).sum(axis=1)
    std_errors = np.linalg.norm(scores @ bread, axis=0)
    return coefficients[_TREATMENT_TERMS], std_errors[_TREATMENT_TERMS]


def snmm(trial: pl.DataFrame, moderated: bool) -> tuple[np.ndarray, np.ndarray]:
    """G-estimate one blip for each decision point, from the last backwards. The blips' mean is the estimate.

    A blip is the effect of treating now and never again. Treatment is centred on its known probability, and the
    standard errors carry each blip's uncertainty back into the earlier ones.
    """
    arrays = _TrialArrays(trial, moderated)
    participants = len(arrays.outcome)
    outcome_without_later_blips = arrays.outcome[:, 0, 0].copy()
    later_designs = np.empty((participants, 0))
    later_influences = np.empty((participants, 0))
    blips = []
    for point in reversed(range(DECISION_POINTS)):
        controls = arrays.controls[:, point]
        moderators = arrays.moderators[:, point]
        blip_design = arrays.treatment[:, point] * moderators
        design = np.hstack([controls, blip_design])
        instruments = np.hstack([controls, arrays.centred_treatment[:, point] * moderators])
        solver = np.linalg.pinv(instruments.T @ design, rtol=1e-10) @ instruments.T
        coefficients = solver @ outcome_without_later_blips

        residuals = outcome_without_later_blips - design @ coefficients
        carried_back = later_influences @ (solver @ later_designs).T
        influence = (solver * residuals).T - carried_back

        blip = coefficients[_TREATMENT_TERMS]
        blips.append(blip)
        outcome_without_later_blips -= blip_design @ blip
        later_designs = np.hstack([later_designs, blip_design])
        later_influences = np.hstack([later_influences, influence[:, _TREATMENT_TERMS]])

    mean_influence = later_influences.reshape(participants, DECISION_POINTS, -1).mean(axis=1)
    return np.mean(blips, axis=0), np.linalg.norm(mean_influence, axis=0)
