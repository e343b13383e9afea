"""Starts a server for a test, and leaves none of its processes behind."""

import subprocess
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def running(command, log, **options):
    with log.open("w") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=subprocess.STDOUT, **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in (*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()
        print(log.read_text()[-5_000:])
