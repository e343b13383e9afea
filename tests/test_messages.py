"""A message keeps what it names through errors, warnings, pickling and the cache."""

import pickle

import pytest

from dcee_pipeline.errors import DataError, DceeWarning, raise_if_any, warn
from dcee_pipeline.messages import Message
from dcee_pipeline.store.cache import Cache, Draft

LATE = Message(
    "In '{analysis}', {count:,} of '{column}' in {file} are late: {participants}.",
    analysis="steps",
    count=1200,
    column="steps",
    file="/data/{a}.csv",
    participants=range(1, 8),
)
TEXT = "In 'steps', 1,200 of 'steps' in /data/{a}.csv are late: 1, 2, 3, 4, 5 and 2 more."


def test_it_reads_as_its_template_and_knows_whom_it_shows():
    assert str(LATE) == f"{LATE}" == TEXT
    assert LATE.participants == ["1", "2", "3", "4", "5"]
    assert ("Note: " + Message("{first}", first=LATE, about=["9"])).participants == ["1", "2", "3", "4", "5", "9"]


def test_a_label_replaces_the_analysis_and_not_a_column_of_the_same_name():
    shown = LATE.with_labels({"steps": "Daily steps"}).with_file_names({"/data/{a}.csv": "{a}.csv"})
    assert str(shown) == "In “Daily steps”, 1,200 of 'steps' in {a}.csv are late: 1, 2, 3, 4, 5 and 2 more."


def test_errors_and_warnings_keep_it():
    with pytest.raises(DataError) as raised:
        raise_if_any([LATE, LATE, "More."])
    copy = pickle.loads(pickle.dumps(raised.value))
    assert copy.args == (f"{TEXT}\nMore.",)
    assert copy.message == LATE + "\nMore."
    with pytest.warns(DceeWarning, match="1,200 of") as caught:
        warn(LATE)
    assert caught[0].message.message == LATE


def _step(draft: Draft) -> list[Message]:
    return [LATE]


def test_the_cache_gives_it_back(tmp_path):
    Cache(tmp_path).get(_step)
    entry = Cache(tmp_path).get(_step)
    assert entry.reused
    assert entry.record == [LATE]
