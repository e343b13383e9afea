"""Sources and copies at `gs://` and `az://`, against emulators."""

import base64
import traceback
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread
from types import SimpleNamespace

import fsspec
import pytest

from dcee_pipeline import DataError, StoreError, open_version
from dcee_pipeline.ingest.files.bucket_files import fetch, find_objects
from dcee_pipeline.pipeline.input_watching import look
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.study_file import load_study
from tests.ingest.emulators import AZURE_KEY, emulator, point_clients_at
from tests.support import WALK, assert_walk_final, dcee

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("no_reports")]


@pytest.fixture(scope="module", params=["gs", "az"])
def service(request, tmp_path_factory):
    with emulator(request.param, tmp_path_factory.mktemp("emulator")) as port:
        yield SimpleNamespace(protocol=request.param, port=port)


@pytest.fixture
def cloud(service, monkeypatch):
    """A new, empty bucket."""
    point_clients_at(service.port, monkeypatch)
    system = fsspec.filesystem(service.protocol, skip_instance_cache=True, use_listings_cache=False)
    name = uuid.uuid4().hex
    system.mkdir(name)

    def put(key, content):
        system.pipe_file(f"{name}/{key}", content)

    return SimpleNamespace(url=f"{service.protocol}://{name}", put=put)


def test_a_trial_is_read_from_a_bucket_copied_to_it_and_erased_there(walk, cloud, tmp_path):
    for path in [*WALK.glob("[sd]*/2026*"), WALK / "participants.csv"]:
        cloud.put(f"logs/{path.relative_to(WALK)}", path.read_bytes())
    results = f"{cloud.url}/results"
    walk.edit(
        {
            "sources.participants.path": f"{cloud.url}/logs/participants.csv",
            "sources.decisions.path": f"{cloud.url}/logs/decisions",
            "sources.sensors.steps.path": f"{cloud.url}/*/steps/*",
            "copy_to": results,
        }
    )
    walk.publish()
    dcee("label", walk.study, "first")
    copy = open_version(results)
    assert copy.damaged_files() == []
    assert_walk_final({name: copy.table(name) for name in copy.table_names})

    seen = look(load_study(walk.study), walk.store)
    assert look(load_study(walk.study), walk.store) == seen
    cloud.put("logs/steps/new.csv", b"user_id,start_utc,steps\n7,2026-11-01 10:00:00,18\n")
    assert look(load_study(walk.study), walk.store) != seen
    walk.publish(exclude={"u07": "withdrew"})
    assert open_version(results).number == 2
    assert "u07" in open_version(results, "first").table("outcomes")["participant"]
    dcee("erase", walk.study, "u07", "--yes")
    assert "u07" not in open_version(results, "first").table("outcomes")["participant"]
    assert open_version(results, "first").damaged_files() == []

    stored = b"".join(path.read_bytes() for path in walk.store.folder.rglob("*") if path.is_file())
    assert AZURE_KEY.encode() not in stored
    with pytest.raises(StoreError, match=r"was not copied.*holds another version 1"):
        walk.publish(store=tmp_path / "other")


def contents(url, tmp_path):
    return {found.url: fetch(Cache(tmp_path), found).read_bytes() for found, _ in find_objects([url])}


@pytest.mark.parametrize("name", ["a.csv", "wave [1] é+.csv", "50%20.csv", "phone #2.csv", "day=1/a.csv"])
def test_an_object_is_read_by_its_name_or_folder_and_again_when_rewritten(cloud, tmp_path, name):
    url = f"{cloud.url}/steps/{name}"
    cloud.put("steps2/other.csv", b"other")
    for content in (b"one", b"two", b""):
        cloud.put(f"steps/{name}", content)
        assert contents(url, tmp_path) == {url: content}
        assert contents(f"{cloud.url}/steps", tmp_path) == {url: content}


def test_an_empty_object_that_marks_a_folder_hides_nothing(cloud, tmp_path):
    for key, content in {"logs": b"", "logs/steps": b"", "logs/steps/a.csv": b"one", "logs/steps2": b"other"}.items():
        cloud.put(key, content)
    assert contents(f"{cloud.url}/logs/steps", tmp_path) == {f"{cloud.url}/logs/steps/a.csv": b"one"}


def test_a_long_object_is_read_in_blocks(cloud, tmp_path, monkeypatch):
    monkeypatch.setattr("dcee_pipeline.ingest.files.bucket_files.BLOCK_BYTES", 2**18)
    content = "".join(f"{number}\n" for number in range(150_000)).encode()
    cloud.put("long.csv", content)
    assert contents(cloud.url, tmp_path) == {f"{cloud.url}/long.csv": content}


def test_what_is_not_there_is_said_to_be_so(walk, cloud):
    for url in (f"{cloud.url}/nothing", f"{cloud.url}x/nothing"):
        with pytest.raises(DataError, match=r"no file matches|is not there"):
            walk.edit({"sources.participants.path": url}).tables()
    with pytest.raises(StoreError, match="There is no version at"):
        open_version(f"{cloud.url}/results")


@pytest.mark.parametrize("service", ["az"], indirect=True)
def test_a_wrong_key_is_no_empty_bucket(service, cloud, monkeypatch):
    cloud.put("steps/a.csv", b"one")
    wrong_key = base64.b64encode(b"another-word").decode()
    point_clients_at(service.port, monkeypatch, wrong_key)
    for url in (f"{cloud.url}/steps", f"{cloud.url}/steps/a.csv", cloud.url):
        with pytest.raises(DataError, match="was denied") as caught:
            find_objects([url])
        assert wrong_key not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("status", [401, 403])
def test_googles_refusal_is_no_empty_bucket(monkeypatch, status):
    """Google's emulator takes any login, so a server that takes none stands in for it."""

    class Refusal(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(status)

    with HTTPServer(("127.0.0.1", 0), Refusal) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        point_clients_at(server.server_port, monkeypatch)
        try:
            with pytest.raises(DataError, match="was denied"):
                find_objects(["gs://trial/steps"])
        finally:
            server.shutdown()
