"""`received`: the effect of a prompt that was delivered or opened, with the randomization as the instrument.

With O = 1 where the prompt was received, ψ the estimator's own signal, and c the share of an arm's sent prompts that
other units received:

χ = I (c + 1(A = a) (O − c) / pₐ)        D = w f        r = ψ − χ fᵀβ

The mean of χ is the chance that a prompt would be received. The solver gives the effect of sending, Γ, from ψ, and
a column of Π from each column of χ f. Then β = Π⁻¹ Γ, and `inference/fieller.py` gives its intervals.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from dcee_pipeline.errors import PlanError, warn
from dcee_pipeline.estimation.combinations import ACROSS_ITSELF, PLACEBO_CHECK, Clash
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.inference.fieller import FiellerInference
from dcee_pipeline.estimation.inference.moderator_grids import Moderators
from dcee_pipeline.estimation.method_text import UNREVIEWED, MethodText, Sentence, Vocabulary, and_list
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.references import FIELLER_1954
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import solve
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.messages import Message

RECEIVED = "received"
SINGULAR = 1e-10  # Π has no inverse if a singular value is below this; its entries are of the size of a share
_USE_SENT = "so use an analysis without received, which tests the same hypothesis"
RECEIVED_REFUSALS = (
    Clash(
        RECEIVED,
        ("scale: ratio", "scale: odds_ratio"),
        "only a difference is the sent prompt's effect divided by the share received, so use the difference scale",
    ),
    Clash(RECEIVED, ("steps",), "a run may be received in part, so it has no one share to divide by"),
    Clash(RECEIVED, ("probability_controls",), "its instrument is the randomization, with a logged probability"),
    Clash(RECEIVED, ("policies",), "a policy changes how often prompts are sent, not whether they arrive"),
    Clash(RECEIVED, (ACROSS_ITSELF,), "a regime is compared as it was assigned"),
    Clash(RECEIVED, ("variance: guarded",), "Fieller's interval has no guarded form, so use small_sample"),
    Clash(
        RECEIVED,
        ("missing_outcome: sequential",),
        "it does not forecast which prompts those who left would have received, so use weight",
    ),
    Clash(RECEIVED, ("missing_outcome: impute",), "Rubin's rules do not pool Fieller's intervals, so use weight"),
    Clash(RECEIVED, ("sensitivity",), f"the shifts are of the sent prompt's effect, {_USE_SENT}"),
    Clash(RECEIVED, (PLACEBO_CHECK,), f"nobody knows whether a redrawn prompt would have been received, {_USE_SENT}"),
)


def check_received(trial: Trial, options: EffectOptions) -> None:
    """Stop unless the column of `received` is 0 or 1, is never 1 without a treatment, and has no earlier use."""
    name = options.received_column
    if name is None:
        return
    subject = Message("The received column '{column}'", column=name)
    if name == trial.roles.outcome:
        raise PlanError(subject + " is also the outcome. For the effect of sending on receiving, leave out `received`.")
    if name in options.settled_columns():
        raise PlanError(
            subject + " is not known before treatment, so it cannot be a moderator, control or weight. Use a value "
            "from an earlier decision point."
        )
    values = trial.numbers(name, "received column")
    is_coded = np.isnan(values) | (values == 0) | (values == 1)
    trial.refuse(~is_coded, subject + " is not 0 or 1", "Code it as 0 and 1.", name)
    trial.refuse(
        (values == 1) & (trial.treatment == 0),
        subject + " is 1 without a treatment",
        "Nothing is received unless it was sent. A prompt that was opened late belongs to its own decision point.",
    )


def warn_of_received(data: pl.DataFrame, roles: Roles, name: str, is_analysed: np.ndarray) -> None:
    """Warn a blinded study of the values that would stop its fit. A count or a row could show who was treated."""
    cells = data[name]
    if not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        cells = cells.cast(pl.String).str.strip_chars()
    values = cells.cast(pl.Float64, strict=False).fill_null(np.nan).to_numpy()
    is_missing = np.isnan(values) if cells.dtype.is_numeric() else cells.is_null().to_numpy()
    is_sent = data[roles.treatment].fill_null(0).to_numpy() > 0
    is_needed = is_sent & is_analysed & (data[roles.eligible].to_numpy() == 1 if roles.eligible else True)
    faults = {
        "is not always 0 or 1": ~is_missing & (values != 0) & (values != 1),
        "is sometimes 1 without a treatment": (values == 1) & ~is_sent,
        "is sometimes missing after a treatment": is_missing & is_needed,
    }
    if found := [fault for fault, rows in faults.items() if rows.any()]:
        template = (
            "The received column '{column}' {faults}, which will stop this analysis once it is unblinded. Give 1 for "
            "a prompt that was sent and received, and 0 for one that was sent and not received."
        )
        warn(Message(template, column=name, faults=and_list(found)))


def per_received(sent: Effect, signal: Signal) -> Effect:
    """Return the effect of a received prompt, from that of a sent one and the signal that gave it."""
    assert signal.regression is None and isinstance(sent._moderators, Moderators)
    trial = signal.trial
    name = str(sent.options.received_column)
    is_sent = trial.assigned[1:] & trial.eligible & (np.asarray(signal.weights) > 0)  # (arms − 1, rows)
    is_received = is_sent & _read_received(trial, name, required=is_sent.any(axis=0))
    for arm, of_arm in enumerate(is_received, start=1):
        if not of_arm.any():
            template = "No analysed decision point that is {arm} has '{column}' = 1, so nothing received has an effect."
            raise SparseDataError(Message(template, arm=trial.arm_words(arm), column=name))

    shares = _shares_among_others(trial, is_sent, is_received)
    uptake = trial.eligible * shares + is_sent * (is_received - shares) / trial.probabilities  # χ
    on_uptake = replace(signal, values=uptake, left_out_values=None)
    effect = replace(
        sent,
        done=replace(sent.done, figures=sent.done.figures | _counts(is_sent, is_received)),
        notes=[*sent.notes, _count_received(trial, is_sent, is_received)],
        _inference=_of_terms(sent, on_uptake, name),
        _populations=_receiving_populations(sent, is_received / trial.probabilities),
        _for_averages=replace(sent, _inference=_of_averages(sent, on_uptake)),
    )
    _warn_if_unbounded(effect, name)
    return effect


def _read_received(trial: Trial, name: str, required: np.ndarray) -> np.ndarray:
    """Return the (rows,) mask of the rows whose prompt was received."""
    values = trial.numbers(name, "received column")
    trial.refuse(
        required & np.isnan(values),
        Message("The received column '{column}' is missing after a treatment", column=name),
        "Give 0 or 1 for every prompt that was sent. If an empty cell means that it was not received, fill in 0.",
    )
    return np.asarray(values == 1)


def _shares_among_others(trial: Trial, is_sent: np.ndarray, is_received: np.ndarray) -> np.ndarray:
    """Return c, as (arms − 1, rows). Leaving out the row's own unit makes it independent of the row's treatment."""
    sent = trial.by_unit(trial.totals(is_sent.T.astype(float)))
    received = trial.by_unit(trial.totals(is_received.T.astype(float)))
    shares = (received.sum(axis=0) - received) / np.maximum(sent.sum(axis=0) - sent, 1)
    return np.asarray(shares[trial.by_row(trial.place_among(trial.units))].T)


def _of_terms(sent: Effect, on_uptake: Signal, name: str) -> FiellerInference:
    """Return the inference for the terms. Column j of Π is the effect whose signal is χ times the jth term."""
    assert isinstance(sent._moderators, Moderators)
    trial = on_uptake.trial
    design = sent._moderators.design
    blocks = {index: design.block(index, trial.table) for index in design.encodings}
    features = sent._inference.rotation(design.matrix(blocks, len(trial.member)))
    columns = [
        solve(replace(on_uptake, values=on_uptake.values * feature), sent.options, terms_of=sent)._inference
        for feature in features.T
    ]
    terms = len(columns)
    uptake = np.stack([column.coefficients for column in columns], axis=-1).reshape(-1, terms, terms)
    influence = np.stack([column.influence for column in columns], axis=-1).reshape(-1, *uptake.shape)
    if np.linalg.svd(uptake, compute_uv=False).min() < SINGULAR:
        template = "Too few decision points have '{column}' = 1 for these terms. Use fewer, or wait for more data."
        raise SparseDataError(Message(template, column=name))
    return FiellerInference.of_ratio(sent._inference, uptake, influence)


def _of_averages(sent: Effect, on_uptake: Signal) -> FiellerInference:
    """Return the sent prompt's inference divided by each effect's mean uptake. Its averages are a received prompt's."""
    uptake = solve(on_uptake, sent.options, terms_of=sent)
    weights, further_influence = uptake._averaging_weights(None)
    rotated = uptake._inference.rotated(weights)
    means = rotated @ uptake._inference.coefficients
    influence = uptake._inference.influence_on(rotated, further_influence)
    identity = np.eye(len(sent.moderator_terms))
    return FiellerInference.of_ratio(
        sent._inference, means[:, None, None] * identity, influence[..., None, None] * identity
    )


def _receiving_populations(sent: Effect, weights: np.ndarray) -> list[Moderators]:
    """Return, for each effect, the rows where its prompt would be received, over which a curve is averaged."""
    assert isinstance(sent._moderators, Moderators)
    populations = []
    for population in sent._populations or [sent._moderators]:
        for of_arm in weights:
            receiving = population.weights * of_arm
            if not receiving.any():
                raise SparseDataError("A setting has no received prompt. Wait for more data, or leave out across.")
            populations.append(replace(population, weights=receiving))
    return populations


def _counts(is_sent: np.ndarray, is_received: np.ndarray) -> dict[str, float]:
    return {"sent": int(is_sent.sum()), RECEIVED: int(is_received.sum())}


def _share_in_words(received: float, sent: float, prompts: str) -> str:
    share = f"{received:,.0f} ({received / sent:.1%})"
    verb = "was" if received == 1 else "were"
    return f"Of the {sent:,.0f} {prompts} sent at analysed decision points, {share} {verb} received."


def _count_received(trial: Trial, is_sent: np.ndarray, is_received: np.ndarray) -> str:
    """Return the fit's note on the share that was received, in all and in each arm."""
    note = _share_in_words(is_received.sum(), is_sent.sum(), "prompts")
    if not trial.compared_arms:
        return note
    shares = is_received.sum(axis=1) / is_sent.sum(axis=1)
    by_arm = ", ".join(f"{share:.1%} {trial.arm_words(arm)}" for arm, share in enumerate(shares, start=1))
    return f"{note} The share was {by_arm}."


def _warn_if_unbounded(effect: Effect, name: str) -> None:
    if any(table["conf_low"].is_infinite().any() for table in (effect.estimates, effect.average())):
        template = (
            "Too few prompts were opened or received ('{column}' = 1), so an interval is unbounded and its estimate "
            "says nothing of the effect's size. The effect of a sent prompt can still be estimated."
        )
        warn(Message(template, column=name))


def share_received(done: FitRecord, labels: Vocabulary) -> str:
    """Say how many of the analysed prompts were received."""
    return _share_in_words(done.figures[RECEIVED], done.figures["sent"], labels.treatments)


def unbounded_note(labels: Vocabulary) -> str:
    """Say why an interval is unbounded."""
    return (
        f"Where an interval is unbounded, too few {labels.treatments} were opened or received to say how large the "
        "effect is. The p-value still tests whether there is one. It can be small, since the data may rule out values "
        "near zero and yet not very large ones of either sign."
    )


def with_received(text: MethodText, options: EffectOptions, done: FitRecord | None, labels: Vocabulary) -> MethodText:
    """Return what is said of an analysis, given what would be said of it without `received`."""
    if options.received_column is None:
        return text
    prompt = labels.treatment
    prompts = labels.treatments
    method = (
        f"It is the effect of a received {prompt}, as recorded by {labels.name(options.received_column)}: that of a "
        f"sent {prompt} divided by the share received, with the randomization as the instrument ({UNREVIEWED}). Its "
        f"intervals are those of {FIELLER_1954.citation}, and are unbounded if too few {prompts} were received. The "
        f"p-value of its average is that of a sent {prompt}."
    )
    settings = [Sentence(method, (FIELLER_1954,))]
    if done is not None:
        settings.append(Sentence(share_received(done, labels)))
    assumptions = [
        f"A {prompt} that is sent but not received has no effect, which is doubtful if it can be seen without counting "
        "as received. Whether it is received is settled before the outcome is measured."
    ]
    if done is None or done.missing_outcomes:
        assumptions.append(
            f"Whether the outcome is missing does not depend on whether a {prompt} was received, beyond what any "
            "weights allow for."
        )
    weighted = ", with the plan's time weights" if options.has_time_weights else ""
    return replace(
        text,
        heading=f"{text.heading} of a received {prompt}",
        meaning=(
            f"The {text.title} of a received {prompt} is averaged over the eligible decision points at which a "
            f"{prompt} would be received if it were sent. It says nothing of the others."
        ),
        settings=[*settings, *text.settings],
        assumptions=[*assumptions, *text.assumptions],
        basis=f"the effect is among those where a {prompt} would be received{weighted}",
    )
