"""Splits participants into folds, from the seed and their ids alone. Teammates always share a fold."""

from hashlib import blake2b

import numpy as np
import polars as pl

from dcee_pipeline.errors import TooFewParticipantsError
from dcee_pipeline.estimation.formulas.formula_values import as_category, column_values
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message


def shuffled_ranks(ids: pl.Series, seed: int, repeat: int) -> np.ndarray:
    """Return each id's place in a random order. It comes from a hash, so no library's version can change it."""
    digests = [blake2b(f"{seed}/{repeat}/{name}".encode(), digest_size=8).digest() for name in ids.to_list()]
    hashes = np.frombuffer(b"".join(digests), dtype=">u8")
    order = hashes.argsort(kind="stable")
    return order.argsort()


def assign_folds(trial: Trial, folds: int | str, seed: int, repeat: int) -> np.ndarray:
    """Return each participant's fold, counted from 0. `folds` is their number, or a column that holds them."""
    if isinstance(folds, int):
        return _random_folds(trial, folds, seed, repeat)
    return _folds_from_column(trial, folds)


def _random_folds(trial: Trial, count: int, seed: int, repeat: int) -> np.ndarray:
    if count > len(trial.units):
        raise TooFewParticipantsError(
            f"There are more folds ({count}) than {trial.unit_name}s ({len(trial.units)}). "
            "Use fewer folds, or wait for more participants."
        )
    # The units are dealt out like cards. Those with an outcome come first, so that they are spread evenly.
    lacks_outcome = trial.by_unit(trial.has_outcome.astype(float)) == 0
    dealing_order = np.lexsort((shuffled_ranks(trial.units, seed, repeat), lacks_outcome))
    unit_folds = dealing_order.argsort() % count
    return unit_folds[trial.place_among(trial.units)]


def _folds_from_column(trial: Trial, column: str) -> np.ndarray:
    category = as_category(column_values(trial.table[column]))
    row_folds = category.codes
    participant_folds = row_folds[trial.starts]
    the_fold = Message("The fold '{column}'", column=column)
    trial.refuse(row_folds < 0, the_fold + " is missing", "Give every participant a fold.")
    trial.refuse(
        row_folds != participant_folds[trial.member],
        the_fold + " varies within a participant",
        "Folds split participants, so give all of a participant's rows the same one.",
        column,
    )
    units = trial.place_among(trial.units)
    _, first_members = np.unique(units, return_index=True)
    unit_folds = participant_folds[first_members]
    differs_from_team = participant_folds != unit_folds[units]
    trial.refuse(
        differs_from_team[trial.member],
        the_fold + " varies within a team",
        "Give teammates the same fold.",
        column,
    )
    if len(category.levels) < 2:
        raise TooFewParticipantsError(
            Message("All analysed participants are in one fold of '{column}'. It takes at least two.", column=column)
        )
    return participant_folds


def require_every_arm(trial: Trial, training: np.ndarray, folds: np.ndarray) -> None:
    """Raise unless each arm has training rows in at least two folds.

    `training` is the (arms, rows) mask of the rows that each arm's model may use, and `folds` is (participants,).
    """
    for arm in reversed(range(len(training))):
        has_training_rows = np.logical_or.reduceat(training[arm], trial.starts)
        participants_by_fold = np.bincount(folds, weights=has_training_rows)
        if np.count_nonzero(participants_by_fold) < 2:
            words = trial.arm_words(arm)
            points = f"decision points {words}" if trial.compared_arms else f"{words} decision points"
            raise TooFewParticipantsError(
                f"All {points} are in one fold, so the other folds have no rows to fit that arm on. "
                "Wait for more participants, or do without cross-fitting and the jackknife."
            )
