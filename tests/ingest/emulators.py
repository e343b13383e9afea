"""Emulators of Google's and Azure's object storage on 127.0.0.1, and settings that keep their clients there."""

import base64
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager

import fsspec.config

from tests.support import ROOT, free_port, unavailable, wait_until

AZURITE = ROOT / "tests/azurite/node_modules/azurite/dist/src/blob/main.js"
AZURE_KEY = base64.b64encode(b"s3cret-word").decode()
_CLOUD_VARIABLES = ("AZURE_", "GOOGLE_", "GCE_", "GCSFS_", "FSSPEC_")


@contextmanager
def emulator(protocol, folder):
    """Runs the emulator for `gs` or `az`, which keeps its objects in memory, and yields its port."""
    port = free_port()
    if protocol == "gs":
        command = [sys.executable, "-m", "gcp_storage_emulator", "start", "--in-memory", "--quiet"]
        command += ["--host", "127.0.0.1", "--port", str(port)]
    else:
        if not shutil.which("node") or not AZURITE.exists():
            unavailable("Azurite is not installed: run `make emulators`")
        command = ["node", AZURITE, "--inMemoryPersistence", "--silent", "--skipApiVersionCheck"]
        command += ["--blobHost", "127.0.0.1", "--blobPort", str(port)]
    environment = os.environ | {"AZURITE_ACCOUNTS": f"trial:{AZURE_KEY}"}

    def is_listening():
        assert server.poll() is None, "the emulator has stopped"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as server:
        try:
            wait_until(is_listening, 120, "the emulator to start")
            yield port
        finally:
            server.kill()


def point_clients_at(port, monkeypatch, azure_key=AZURE_KEY):
    """Gives both clients an endpoint and a login, without which each would ask the machine's cloud for one."""
    for name in list(os.environ):
        if name.upper().startswith(_CLOUD_VARIABLES) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    # With an account's key in the environment too, adlfs would read its files from Azure itself.
    login = f"DefaultEndpointsProtocol=http;AccountName=trial;AccountKey={azure_key}"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", f"{login};BlobEndpoint=http://127.0.0.1:{port}/trial")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")
    # The telemetry of gcsfs asks the metadata server what kind of machine this is, even with no login.
    monkeypatch.setenv("GCSFS_NO_TELEMETRY", "true")
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    # fsspec has read its variables and files by now, so its settings are replaced.
    for protocol in list(fsspec.config.conf):
        monkeypatch.delitem(fsspec.config.conf, protocol)
    monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "anon", "project": "trial"})
