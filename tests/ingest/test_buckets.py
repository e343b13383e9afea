"""Sources and copies in object storage, against a moto server on 127.0.0.1."""

import logging
import os
import socket
import traceback
import uuid
from types import SimpleNamespace

import pytest
import s3fs
from aiobotocore.session import AioSession
from moto.server import ThreadedMotoServer

from assets_defs.change_sensor import TimedLook
from dcee_pipeline import DataError, PlanError, StoreError, open_version
from dcee_pipeline.buckets import objects_under, revision
from dcee_pipeline.ingest.files.bucket_files import find_objects
from dcee_pipeline.pipeline.input_watching import inputs_of, look
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.small_trial import lock
from tests.support import INTERIM, WALK, assert_walk_final, dcee, free_port, wait_until

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]
SECRET = "s3cret-word"


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port := free_port(), verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


@pytest.fixture
def s3(endpoint, walk, monkeypatch, caplog):
    """Moves the walk study's logs to a new bucket, whose listings come three objects at a time."""
    for name in [name for name in os.environ if name.upper().startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    settings = {
        "ENDPOINT_URL": endpoint,
        "ACCESS_KEY_ID": "tester",
        "SECRET_ACCESS_KEY": SECRET,
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    for name in ("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(f"AWS_{name}", os.devnull)
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    caplog.set_level(logging.INFO, "werkzeug")
    system, name = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False), uuid.uuid4().hex
    system.mkdir(name)
    for path in WALK.glob("[sd]*/2026*"):
        system.put_file(str(path), f"{name}/logs/{path.relative_to(WALK)}")
    system.pipe_file(f"{name}/logs/steps/next.csv.part", b"half")
    walk.edit(
        {
            "sources.decisions.path": f"s3://{name}/logs/decisions",
            "sources.sensors.steps.path": f"s3://{name}/*/steps/*",
        }
    )

    def requests(start):
        found = [line.split('"')[1] for line in caplog.messages if f"{start} /{name}" in line]
        caplog.clear()
        return found

    return SimpleNamespace(system=system, name=name, requests=requests)


def test_only_new_or_changed_objects_are_fetched(walk, s3):
    with walk.run() as run:
        seen = inputs_of(run)
    assert seen == look(load_study(walk.study), walk.store)
    version = walk.publish().version
    assert_walk_final({name: version.table(name) for name in version.table_names})
    assert any("continuation-token" in request for request in s3.requests("GET"))
    dcee("prune", walk.study)
    assert "every table matches" in dcee("verify", walk.study).stdout
    s3.requests("GET")
    s3.system.pipe_file(f"{s3.name}/logs/steps/new.csv", b"user_id,start_utc,steps\n7,2026-11-01 10:00:00,18\n")
    assert look(load_study(walk.study), walk.store) != seen
    assert walk.publish().is_new
    (fetched,) = [request for request in s3.requests("GET") if "list-type" not in request]
    assert "new.csv" in fetched
    assert SECRET.encode() not in b"".join(path.read_bytes() for path in walk.store.folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("blocks_read", [0, 1])
def test_an_object_that_changes_while_it_is_read_stops_the_run(walk, s3, monkeypatch, blocks_read):
    key, read, calls = f"{s3.name}/growing.jsonl", s3fs.S3File.read, iter(range(99))
    s3.system.pipe_file(key, content := max(WALK.glob("decisions/*"), key=os.path.getsize).read_bytes())
    monkeypatch.setattr("dcee_pipeline.ingest.files.bucket_files.BLOCK_BYTES", 10_000)

    def overtaken(file, length):
        if next(calls) == blocks_read:
            s3.system.pipe_file(key, content.replace(b"true", b"   1"))
        return read(file, length)

    monkeypatch.setattr(s3fs.S3File, "read", overtaken)
    with pytest.raises(DataError, match="changed while it was being read"):
        walk.edit({"sources.decisions.path": f"s3://{key}"}).publish()
    assert walk.store.versions() == []
    assert walk.publish().is_new


@pytest.mark.parametrize("path", ["wave [1]/steps", "wave [1]/steps/batch=1/[a].csv", "wave [1]/st[e]ps/*/*.csv"])
def test_brackets_and_folder_markers(walk, s3, path):
    s3.system.pipe_file(f"{s3.name}/wave [1]/steps/batch=1/[a].csv", b"user_id,start_utc,steps\n")
    for marker in ("steps", "steps/batch=1", "steps/batch=1_$folder$", "steps_$folder$"):
        s3.system.pipe_file(f"{s3.name}/wave [1]/{marker}", b"")
    found = [one.url for one, _ in find_objects([f"s3://{s3.name}/{path}"])]
    assert found == [f"s3://{s3.name}/wave [1]/steps/batch=1/[a].csv"]


def test_a_driver_that_finds_no_single_object_and_quotes_some_etags(s3, monkeypatch):
    """As adlfs does."""
    key = f"{s3.name}/people.csv"
    s3.system.pipe_file(key, b"id\n")
    monkeypatch.setattr(s3.system, "find", lambda *_, **__: {})
    (about,) = objects_under(s3.system, key).values()
    assert about["ETag"].startswith('"') and revision(about) == revision({"size": 3, "etag": about["ETag"].strip('"')})


def test_one_client_fetches_every_object_and_a_lock_outlives_them(walk, s3, monkeypatch):
    clients, create = [], AioSession.create_client
    monkeypatch.setattr(
        AioSession, "create_client", lambda *given, **named: clients.append(1) or create(*given, **named)
    )
    assert len(lock(walk, "final").kept_inputs) == 13 and len(clients) == 1
    s3.system.rm(f"{s3.name}/logs", recursive=True)
    dcee("verify", walk.study, "--strict")


def test_a_silent_server_does_not_hold_up_a_tick(walk, s3, monkeypatch):
    monkeypatch.setattr("assets_defs.change_sensor.LOOK_SECONDS", 1)
    look_once = TimedLook(walk.saved(), walk.store.folder)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{silent.getsockname()[1]}")
        assert look_once() is None
    with pytest.raises(DataError, match="cannot be reached"):
        wait_until(look_once, 120, "the look to end")


def test_an_outage_is_no_empty_bucket(walk, s3, monkeypatch):
    walk.publish()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{free_port()}")
    with pytest.raises(DataError, match="cannot be reached") as caught:
        walk.publish()
    assert SECRET not in "".join(traceback.format_exception(caught.value)) and len(walk.store.versions()) == 1


def test_versions_are_copied_with_their_manifests_last_and_erased_there_too(walk, s3, tmp_path):
    walk.publish(INTERIM)
    dcee("label", walk.study, "interim")
    url = f"s3://{s3.name}/results"
    walk.publish(copy_to=url, exclude={"u07": "withdrew"})
    files = walk.store.version().manifest["files"]
    uploads = [request.split()[1] for request in s3.requests("PUT") if "/versions/000002/" in request]
    assert uploads[-1].endswith("/manifest.json") and len(uploads) == len(files) + 2
    assert open_version(url).number == 2 and open_version(url).damaged_files() == []
    assert "u07" in open_version(url, "interim").table("outcomes")["participant"]
    dcee("erase", walk.study, "u07", "--yes")
    assert "u07" not in open_version(url, "interim").table("outcomes")["participant"]
    s3.system.rm_file(f"{s3.name}/results/versions/000002/manifest.json")
    assert open_version(url).number == 1
    with pytest.raises(StoreError, match=r"was not copied.*holds another version 1"):
        walk.publish(store=tmp_path / "other")


@pytest.mark.parametrize("url", [f"s3://key:{SECRET}@bucket/logs", f"s3://bucket/a.csv?Signature={SECRET}"])
def test_credentials_in_a_url_are_refused_without_being_echoed(walk, url):
    with pytest.raises(PlanError, match="no credentials") as caught:
        walk.edit({"sources.decisions.path": url}).tables()
    assert SECRET not in str(caught.value)
