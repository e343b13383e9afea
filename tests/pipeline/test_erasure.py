"""An erasure removes that participant, and nothing of anyone else."""

import json
import re

import polars as pl
import pytest

from dcee_pipeline import DataError, open_version
from dcee_pipeline.checks.analysis_checks import model_fit
from dcee_pipeline.ingest.file_ids import ids_in_file
from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.kept_ids import KEPT_IDS
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.erased_ids import id_hash, reason_without
from dcee_pipeline.store.erased_rows import REMOVED, mentions, without
from dcee_pipeline.store.erased_values import OwnValues
from dcee_pipeline.store.kept_inputs import KeptInputs
from dcee_pipeline.store.ledger_files import read_ledger
from dcee_pipeline.store.publishing import write_manifest
from dcee_pipeline.store.stored_messages import has_outline, read_message
from dcee_pipeline.store.table_schemas import SCHEMAS, conformed
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.small_trial import IDS, files_with, lock, log_lines, samples, small_trial, with_sensor
from tests.support import dcee, failed


def erase(trial, participant):
    trial.plan.setdefault("exclude", {})[participant] = "withdrew"
    return dcee("erase", trial.saved(), participant, "--yes").stdout


def test_erasing_participant_1_leaves_a_warning_about_1_row(trial, no_reports):
    ids = [str(number) for number in range(1, 13)]
    small_trial(trial, ids, people=True).write("log_more.csv", "id,t,a,y", "99,1,0,5")
    trial.publish()
    erase(trial, "1")
    trial.publish()
    for version in trial.store.versions():
        (message,) = version.table("checks").filter(check="participants_known")["message"]
        assert message == "Set aside 1 row of ids that the participant table lacks: 99."
        assert "1" not in version.table("outcomes")["participant"]


@pytest.mark.parametrize(
    ("message", "named"),
    [
        ("Set aside 1 row of ids that the participant table lacks: 2, 17 and 3 more.", {"2", "17"}),
        (
            "The log lacks 3 decision points of the 2 a day: participant 17 on day 1, participant 3 on day 2.",
            {"17", "3"},
        ),
        ("The outcome 'o' includes 1 zero, of participant 2, 3.", {"2", "3"}),
        ("In steps, 2 samples overlap the next (participant 1).", {"1"}),
        ("In s, offsets contradict the zone of 2 participants: 3 on 2026-01-17 (UTC+1, not UTC+2), 1 on x", {"3", "1"}),
        ("Part of the effect rests on one or two participants ('1', '17'), so its error is 2 or 3.", {"1", "17"}),
        ("Since version 1, 2 files have gone (3.csv); decisions lacks 1 decision point (of 17).", {"17"}),
        ("The decision log has the ids '1' and '01'.", {"1"}),
        ("Time runs backwards at 1 decision point: 2026-02-17.csv, line 2, 2026-02-17.csv, line 3.", set()),
    ],
)
def test_an_earlier_releases_prose_names_a_number_only_in_a_list_of_ids(message, named):
    assert {one for one in ("1", "2", "3", "17") if mentions(message, one)} == named


def test_checks_and_set_aside_rows_go_by_their_participants():
    checks = [
        model_fit("a", [Message("A cell holds NOTE.", about=["17", "4"])]),
        model_fit("a", [Message("Not even this names participant 17.", about=["4"])]),
    ]
    assert without(["17"], "checks", pl.DataFrame(checks, SCHEMAS["checks"]))["message", "participants"].rows() == [
        (f"{REMOVED} It also concerns 4.", '["4"]'),
        ("In the analysis 'a': Not even this names participant 17.", '["4"]'),
    ]
    rows = [("2026-02-17.csv", "17", "NOTE"), ("2026-02-17.csv", None, "17"), ("17.csv", "17", None), ("17", "4", "17")]
    aside = conformed("set_aside", pl.DataFrame(rows, ["file", "participant", "detail"], orient="row"))
    assert without(["17"], "set_aside", aside)["file", "participant", "detail"].rows() == [
        ("2026-02-17.csv", None, None),
        rows[1],
        (REMOVED, None, None),
        rows[3],
    ]


@pytest.mark.parametrize("name", [name for name, columns in SCHEMAS.items() if "participant" in columns])
def test_they_leave_every_table_that_has_participants(name):
    table = conformed(name, pl.DataFrame({"participant": ["1", "11"]}))
    assert without(["1"], name, table)["participant"].drop_nulls().to_list() == ["11"]


@pytest.mark.system
def test_their_unreadable_cells_go(trial):
    notes = (f"{one},2026-01-05T09:30:00Z,NOTE_{text}" for one, text in (("P03", "THEIRS"), ("P04", "OTHER")))
    with_sensor(trial, IDS).write("hr.csv", *samples(*IDS), *notes)
    trial.publish()
    assert files_with(trial.store, "NOTE_THEIRS")
    erase(trial, "P03")
    assert not files_with(trial.store, "NOTE_THEIRS") and files_with(trial.store, "NOTE_OTHER")


@pytest.mark.system
def test_a_moderators_value_that_only_they_had_goes(trial):
    ids = [f"P{number:02}" for number in range(24)]
    small_trial(trial, ids, people=True)
    others = (f"{one},{30 + i % 4},{'north' if i % 3 else 'south'}" for i, one in enumerate(ids[1:]))
    trial.write("people.csv", "id,age,site", "P00,87,west Thule", *others)
    trial.write("log.csv", *log_lines(ids[:-1]), *(f"{ids[-1]},{t},{t % 2}," for t in (1, 2, 3)))  # one has no outcome
    trial.plan["analyses"] = {
        name: {"outcome": "o", "learner": "zero", "moderators": name, "curve": name} for name in ("age", "site")
    }
    before = trial.publish().version.table("estimates")
    assert {"baseline", "dropout", "estimates", "report"} <= {path.stem for path in files_with(trial.store, "Thule")}
    assert 87.0 in open_version(trial.study).table("curves")["x"]
    erase(trial, "P00")
    version = open_version(trial.study)
    assert not files_with(trial.store, "Thule")
    assert version.table("curves")["x"].drop_nulls().to_list() == [30, 31, 32, 33]
    assert version.table("curves")["x_level"].drop_nulls().to_list() == ["north", "south"]
    assert version.table("estimates")["estimate"].equals(before["estimate"])
    assert "every table matches" in dcee("verify", trial.study).stdout


def test_the_means_of_a_group_that_holds_only_them_go_and_another_participants_id_stays(trial):
    tables = {
        "decision_points": pl.DataFrame({"participant": ["1", "2", "3"], "age": [3, 40, 50]}),
        "outcomes": pl.DataFrame(
            {
                "participant": ["1", "2", "3"] * 2,
                "outcome": ["alone"] * 3 + ["shared"] * 3,
                "status": ["missing", "observed", "observed", "missing", "missing", "observed"],
            }
        ),
    }
    own = OwnValues(["1"], load_study(small_trial(trial).study).study, tables.__getitem__)
    for name in ("dropout", "baseline_by_outcome"):
        table = conformed(name, pl.DataFrame({"outcome": ["alone", "shared"], "variable": "age"}))
        assert own.removed_from(name, table)["outcome"].to_list() == ["shared"]
    checks = pl.DataFrame({"message": ["C(age)[3] rests on participant '3'."]})
    assert own.removed_from("checks", checks).item() == "C(age)[(erased)] rests on participant '3'."


def test_kept_files_go_if_they_hold_their_rows_under_any_name(trial, no_reports):
    with_sensor(trial, IDS).sources["participants"] = {"path": "people.csv", "participant": "id", "devices": "band"}
    trial.write("people.csv", "id,band", *(f"{one},band-{one[1:]}" for one in IDS))
    trial.sources["sensors"]["hr"]["where"] = "v > 0"
    trial.write("hr_theirs.csv", *samples("band-03"))
    trial.write("hr_filtered.csv", *samples("band-05"), "band-03,2026-01-05T09:30:00Z,0")
    trial.write("hr_others.csv", *samples("band-04"))
    first = lock(trial, "first")
    assert "can no longer be recomputed: 'first'." in erase(trial, "P03")
    assert [one.file for one in first.kept_inputs if trial.store.kept_inputs.has(one.sha256)] == ["hr_others.csv"]
    assert not files_with(trial.store, "band-03")
    assert "Not recomputed: an erasure removed" in dcee("verify", trial.study).stdout
    dcee("verify", trial.study, "--strict", status=1)


def test_a_lock_without_them_stays_whole_and_a_new_one_cannot_keep_their_rows(trial, no_reports):
    lock(small_trial(trial, IDS[:-1]), "early")
    trial.write("log.csv", *log_lines(IDS))
    lock(trial, "late")
    assert "recomputed: 'late'." in erase(trial, IDS[-1])
    assert "every table matches" in dcee("verify", trial.study, "--version", "early", "--strict").stdout
    with pytest.raises(DataError, match=r"a lock would keep their rows in log\.csv"):
        lock(trial, "later")


def test_a_typed_message_goes_by_what_it_names_and_not_by_its_words():
    messages = [
        Message("It rests on {participants}, in {file}.", participants=["4", "17"], file="log.csv"),
        Message("{file} is empty.", file="steps/17.csv"),
        Message("participant 17 is only words here, as is {file}.", file="2026-02-17.csv"),
    ]
    results = [model_fit("a", [message]) for message in messages]
    typed = [result["typed_message"] for result in results]
    checks = without(["17"], "checks", pl.DataFrame(results, SCHEMAS["checks"]), typed)
    assert checks["message"].to_list() == [f"{REMOVED} It also concerns 4.", REMOVED, results[2]["message"]]
    analyses = conformed("analyses", pl.DataFrame({"message": list(map(str, messages))}))
    assert without(["17"], "analyses", analyses, messages)["message"].to_list() == [REMOVED, REMOVED, str(messages[2])]


def test_a_version_keeps_its_messages_types_until_their_participant_is_erased(trial, no_reports):
    small_trial(trial, people=True).write("people.csv", "id", *IDS, "7")
    trial.write("7.csv", "\n".join(log_lines(["7"])).encode())  # it lacks its last line end
    version = trial.edit({"sources.decisions.path": ["log.csv", "7.csv"]}).publish().version
    text = failed({"checks": version.table("checks")}, "files_complete")["message"]
    assert read_message(version.manifest, text).names("file") == ["7.csv"]
    erase(trial, "7")
    for version in (open_version(trial.study), trial.publish().version):
        assert failed({"checks": version.table("checks")}, "files_complete")["message"] == REMOVED
        assert not has_outline(version.manifest, text)
    assert "every table matches" in dcee("verify", trial.study).stdout


def test_an_earlier_releases_text_is_searched_for_names_and_files():
    text = "In 'far', far.csv and /data/far.csv lack 'y'."
    message = read_message({}, text, names=["far"], files=["/data/far.csv"])
    shown = message.with_labels({"far": "Week 6"}).with_file_names({"/data/far.csv": "far.csv"})
    assert str(shown) == "In “Week 6”, far.csv and far.csv lack 'y'."


def with_bands(trial, ids=IDS):
    """A trial whose sensor files go by devices' ids: band-03 is P03's, and has its own file."""
    with_sensor(trial, IDS).sources["participants"] = {"path": "people.csv", "participant": "id", "devices": "band"}
    list_bands(trial, ids)
    for one in IDS[:3]:
        trial.write(f"hr_{one[1:]}.csv", *samples(f"band-{one[1:]}"))
    return trial


def list_bands(trial, ids, *more):
    trial.write("people.csv", "id,band", *(f"{one},band-{one[1:]}" for one in ids), *more)


def still_kept(trial, version):
    return {one.file for one in version.kept_inputs if trial.store.kept_inputs.has(one.sha256)}


def traces(trial, text):
    """The files that hold the text, but for the manifests, which hold the study file and the inputs' names."""
    return [path for path in files_with(trial.store, text) if path.name != "manifest.json"]


def assert_verifies(trial, version):
    assert "every table matches" in dcee("verify", trial.study, "--version", version, "--strict").stdout


def as_an_earlier_release_wrote_it(version):
    (version.folder / KEPT_IDS).unlink()
    write_manifest(version.folder, {key: value for key, value in version.manifest.items() if key != "devices"})


@pytest.mark.parametrize(
    ("name", "lines", "keys", "ids", "is_complete"),
    [
        ("a.csv", ["id,t,v", "7.0,1,1", " b ,x,", ",1,1", "", "c,1,0"], {"where": "v > 0"}, {"7", "b", "c"}, True),
        ("a.csv", ["id,t,v", "a,1,1", "b,1,1,1", "c,1,1"], {}, {"a", "b", "c"}, False),
        ("a.csv", ["t;id;v", "1;a;1", "1;b"], {}, {"a", "b"}, False),
        ("a.jsonl", ['{"id": "a", "t": 1, "v": 1}', '{"id": "b", "t', '{"id": "c"}'], {}, {"a", "b", "c"}, False),
        ("a.csv", ["raw,t,v", "a,1,1"], {"columns": {"id": "upper(raw)"}}, {"A"}, True),
        ("id=a/x.csv", ["t,v", "1,1"], {}, {"a"}, True),
        ("s_a.csv", ["t,v", "1,1"], {"participant": None, "participant_from_name": r"s_(\w)"}, {"a"}, True),
        ("s_a.csv", ["t,v"], {"participant": None, "participant_from_name": r"s_(\w)"}, set(), True),
        ("a.csv", ["who,t,v", "a,1,1"], {}, set(), False),
    ],
)
def test_the_ids_of_a_file_are_those_of_all_its_rows(tmp_path, name, lines, keys, ids, is_complete):
    path = tmp_path / "file"
    path.write_text("\n".join(lines) + "\n")
    file = InputFile(name=name, path=path, sha256="", size=path.stat().st_size, stamp=stamp_of(path))
    source = SensorSource(**{"path": name, "participant": "id", "time": "t", "value": "v"} | keys)
    found = ids_in_file(file, source, Cache(tmp_path / "cache"))
    assert (found.ids, found.is_complete) == (ids, is_complete)


def test_a_file_with_a_broken_row_goes_only_if_it_is_known_to_hold_their_rows(trial, no_reports, monkeypatch):
    with_sensor(trial, IDS).write("hr.csv", *samples(*IDS), "LATE1,2026-01-05T09:30:00Z,5,6")
    first = lock(trial, "first")
    monkeypatch.setattr(KeptInputs, "restore", lambda *_: pytest.fail("A kept file was read."))
    said = erase(trial, "LATE2")
    assert "removed none" in said and "hr.csv could not be read in full" in said
    assert still_kept(trial, first) == {"log.csv", "hr.csv"}
    assert "could not be read" not in erase(trial, "LATE1")
    assert still_kept(trial, first) == {"log.csv"}


@pytest.mark.parametrize(
    "listed_in",
    ["the present table", *(pytest.param(one, marks=pytest.mark.system) for one in ("a version", "a filtered row"))],
)
def test_a_device_that_uploaded_before_its_owner_was_listed_goes(trial, no_reports, listed_in):
    with_bands(trial).write("hr_band-77.csv", *samples("band-77"))
    first = lock(trial, "first")
    assert "band-77" in first.table("set_aside")["participant"]
    list_bands(trial, IDS, "P77,band-77")
    if listed_in == "a filtered row":
        trial.sources["participants"]["where"] = "id <> 'P77'"
    if listed_in != "the present table":
        trial.publish()
        list_bands(trial, IDS)
    erase(trial, "P77")
    assert {one.file for one in first.kept_inputs} - still_kept(trial, first) == {"hr_band-77.csv"}
    assert "band-77" not in json.dumps(trial.store.version("first").manifest)
    assert not traces(trial, "band-77")

    # Its file is still among the logs.
    list_bands(trial, IDS)
    with pytest.raises(DataError, match=r"band-77 was erased, but a lock would keep their rows in hr_band-77\.csv"):
        lock(trial, "second")
    if listed_in == "a version":
        trial.publish()
        assert not [path for path in traces(trial, "band-77") if "versions" in path.parts]
        assert_verifies(trial, "latest")


def test_a_device_that_changed_hands_goes_only_where_it_was_theirs(trial, no_reports):
    with_bands(trial).write("hr_lent.csv", *samples("lent"))
    list_bands(trial, IDS[:-2], "P10,lent", "P11,")
    first = lock(trial, "first")
    list_bands(trial, IDS[:-2], "P10,", "P11,lent")
    trial.write("hr_lent.csv", "id,t,v", "lent,2026-01-05T09:45:00Z,70")
    second = lock(trial, "second")
    assert "hr_lent.csv hold rows of a device that has been listed both" in erase(trial, "P10")
    assert "hr_lent.csv" in still_kept(trial, second) - still_kept(trial, first)


def test_an_earlier_releases_lock_is_read_once_and_a_damaged_file_stays(trial, no_reports, monkeypatch):
    first = lock(with_bands(trial), "first")
    as_an_earlier_release_wrote_it(first)
    (damaged,) = (one.sha256 for one in first.kept_inputs if one.file == "hr_02.csv")
    (trial.store.kept_inputs.folder / f"{damaged}.zst").write_bytes(b"damaged")
    list_bands(trial, IDS[2:])
    assert "hr_02.csv could not be read in full" in erase(trial, "P00")
    assert still_kept(trial, first) == {"hr_01.csv", "hr_02.csv"}

    # The table that says whose band-01 is went with the first erasure.
    monkeypatch.setattr(KeptInputs, "restore", lambda *_: pytest.fail("A kept file was read again."))
    erase(trial, "P01")
    assert still_kept(trial, first) == {"hr_02.csv"}


@pytest.mark.system
def test_their_id_leaves_the_ledger_and_a_lock_without_them_still_verifies(trial, no_reports, tmp_path):
    small_trial(trial).edit({"copy_to": (tmp_path / "bucket").as_uri()})
    lock(trial, "first")
    trial.edit({"sources.decisions.where": "id <> 'P77'", "exclude": {"P01": "lives with P77"}})
    dcee("lock", trial.saved(), "second", "--reason", "P77 enrolled twice")
    erase(trial, "P77")
    assert not traces(trial, "P77")
    assert_verifies(trial, "second")

    events = json.loads((tmp_path / "bucket" / "ledger.json").read_text())["events"]
    assert events == read_ledger(trial.store).to_json()
    assert (events[-1]["kind"], events[-1]["reason"]) == ("erasure", "withdrew")
    assert re.fullmatch(r"\(erased \w+\) enrolled twice", events[-2]["reason"])
    assert json.loads((tmp_path / "bucket" / "store.json").read_text())["erasures"][0]["finished"]

    dcee("lock", trial.study, "third", "--reason", "without P77")
    assert not [path for path in traces(trial, "P77") if "cache" not in path.parts and "dagster" not in path.parts]
    assert_verifies(trial, "third")


def test_a_reason_for_erasure_that_names_them_is_left_out(trial, no_reports):
    small_trial(trial).publish()
    dcee("erase", trial.saved(exclude={"P03": "P03 asked by phone"}), "P03", "--yes")
    (event,) = read_ledger(trial.store).events
    assert (event.kind, event.reason) == ("erasure", None)


@pytest.mark.parametrize(
    ("reason", "expected"),
    [
        ("After 17 weeks, on 2026-02-17, 17 of 40 had finished.", None),
        ("Participant 17 was mistyped as 170.", "Participant X was mistyped as 170."),
        ("Without ids 3, 4 and 17.", "Without ids X, 4 and X."),
        ("17 withdrew, and 3's log was late.", "X withdrew, and X's log was late."),
        ("band-07 (not band-071) in hr_band-07.csv", "X (not band-071) in hr_X.csv"),
    ],
)
def test_a_number_in_a_reason_goes_only_where_it_is_an_id(reason, expected):
    cleaned = reason_without({id_hash(one) for one in ("3", "17", "band-07")}, reason)
    assert re.sub(r"\(erased \w+\)", "X", cleaned) == (expected or reason)


def test_a_log_named_after_them_leaves_the_manifest_once_it_is_deleted(trial, no_reports):
    small_trial(trial).write("log_P77.csv", *log_lines(["P77"]))
    trial.publish()
    erase(trial, "P77")
    assert "log_P77.csv" in json.dumps(trial.store.version().manifest)
    (trial.folder / "log_P77.csv").unlink()
    erase(trial, "P77")
    assert not files_with(trial.store, "P77")
    assert dcee("verify", trial.study).stdout.count("was erased") == 1
    assert "from 0 versions" in erase(trial, "P77")
