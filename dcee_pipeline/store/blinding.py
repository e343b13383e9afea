"""Keeps the blinded and the unblinded results of one plan in separate stores."""

from pathlib import Path

from dcee_pipeline.errors import StoreError
from dcee_pipeline.store.ledger import Unblinding
from dcee_pipeline.store.ledger_files import read_ledger, update_ledger
from dcee_pipeline.store.store import Store


def mark_unblinded(store: Store, study_path: Path, reason: str | None = None) -> None:
    """Record that the store holds unblinded results, or refuse if it is the trial team's.

    Call this before any effect is computed, since the cache holds estimates too.
    """
    refusal = StoreError(
        f"{store.folder} is the study's blinded store, and cannot be unblinded. Name a store of your own, which the "
        "trial team cannot read, as in --unblind --store DIR."
    )
    if store.folder.resolve().is_relative_to(Store.folder_of(study_path, None).resolve()):
        raise refusal
    store.create()
    with store.locked():
        if store.is_unblinded:
            return
        if read_ledger(store).was_blinded:
            raise refusal
        unblinding = Unblinding(reason=reason)
        update_ledger(store, unblinding)
        store.record(unblinded=unblinding.time)


def require_blinded(store: Store) -> None:
    """Raise a StoreError if the store has ever held this study's unblinded results."""
    if store.is_unblinded:
        raise StoreError(
            f"{store.folder} holds this study's unblinded results. Add --unblind, or name the blinded store."
        )
