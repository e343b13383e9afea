"""Times the same simulated samples in several formats, and a large Apple export: python -m benchmarks.vendor_formats"""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import polars as pl

from benchmarks.large_trial import write_trial
from benchmarks.timed_runs import median_and_range, time_first_run
from dcee_pipeline import open_version

PARTICIPANTS = 200
APPLE_BYTES = 10**9
SENSOR = "path: steps/*.csv, participant: id, time: time, value: steps, span: 1m"
APPLE_SENSOR = (
    "path: export.xml, participant: who, columns: {who: \"'0000'\"}, time: startDate, end: endDate, value: value, "
    "where: \"type = 'HKQuantityTypeIdentifierStepCount'\""
)
RECORD = (
    ' <Record type="HKQuantityTypeIdentifier{}" sourceName="Simulated Watch" sourceVersion="10.1" '
    'device="&lt;&lt;HKDevice: 0x1&gt;, name:Apple Watch, model:Watch&gt;" unit="{}" creationDate="{}" '
    'startDate="{}" endDate="{}" value="{}"/>'
)


def respelled(trial: Path, name: str) -> Path:
    folder = shutil.copytree(trial, trial.with_name(name))
    for path in sorted(folder.glob("steps/*")):
        samples = pl.read_csv(path, schema_overrides={"id": pl.String}, try_parse_dates=True)
        if name == "Fitabase":
            samples.write_csv(path, datetime_format="%-m/%-d/%Y %-I:%M:%S %p")
        else:
            samples.write_ndjson(path.with_suffix(".jsonl"))
            path.unlink()
    keys = f"{SENSOR}, time_format: month_first" if name == "Fitabase" else SENSOR.replace(".csv", ".jsonl")
    study = folder / "study.yaml"
    study.write_text(study.read_text().replace(SENSOR, keys))
    return study


def compare_formats(folder: Path, rounds: int) -> None:
    plain = write_trial(folder / "ISO CSV", PARTICIPANTS)
    studies = {"ISO CSV": plain} | {name: respelled(plain.parent, name) for name in ("Fitabase", "JSON Lines")}
    found = pl.DataFrame(
        [{name: time_first_run(study).seconds for name, study in studies.items()} for _ in range(rounds)]
    )
    print("| Samples | First run | First run ÷ that on ISO CSV |\n|---|--:|--:|")
    for name, study in studies.items():
        if not open_version(study).table("estimates").equals(open_version(plain).table("estimates")):
            sys.exit(f"{name} gives other estimates.")
        print(f"| {name} | {found[name].median():.1f} s | {median_and_range(found[name] / found['ISO CSV'])} |")


def read_apple_export(folder: Path) -> None:
    """Every minute has a step count and a heart rate."""
    study = write_trial(folder / "apple", 1)
    study.write_text(study.read_text().replace(SENSOR, APPLE_SENSOR))
    path = study.with_name("export.xml")
    written = 0
    with path.open("w") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n<HealthData locale="en_US">\n')
        while file.tell() < APPLE_BYTES:
            minute = pl.int_range(written, written + 10_000)
            written += 10_000
            start, end = (
                (pl.datetime(2023, 1, 1) + pl.duration(minutes=minute + n)).dt.strftime("%F %T +0000") for n in (0, 1)
            )
            for kind, unit in (("StepCount", "count"), ("HeartRate", "count/min")):
                lines = pl.format(RECORD, pl.lit(kind), pl.lit(unit), end, start, end, minute.hash() % 113)
                file.write(pl.select(lines.str.join("\n")).item() + "\n")
        file.write("</HealthData>\n")
    cost = time_first_run(study)
    size = f"{path.stat().st_size / 1e9:.2f} GB and {2 * written:,} records"
    print(f"\nAn Apple export of {size}: {cost.seconds:.0f} s, {cost.peak_gib:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        compare_formats(Path(folder), options.rounds)
        read_apple_export(Path(folder))


if __name__ == "__main__":
    main()
