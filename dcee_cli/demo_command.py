"""`dcee demo`, which simulates a running trial and lets its days arrive."""

from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import click

from dcee_cli.run_command import publish
from dcee_pipeline.errors import DceeError

_MARKER = ".dcee-demo"  # marks a folder as a demo's, and holds the date on which it was simulated


@click.command()
@click.argument("folder", metavar="[DIR]", type=click.Path(file_okay=False, path_type=Path), default="dcee-demo")
@click.option("--next-day", is_flag=True, help="Let another day's logs arrive in an existing demo, and run nothing.")
def demo(folder: Path, next_day: bool) -> None:
    """Simulate an ongoing trial, run it, and compare with the truth.

    Writes raw logs and a study file to DIR (default: dcee-demo), and runs them as it would your own. The demo has its
    own clock, which only --next-day moves.
    """
    if next_day:
        _let_a_day_arrive(folder)
    else:
        _simulate_and_run(folder)


def _simulate_and_run(folder: Path) -> None:
    """Write the trial unless it is there, publish it, and print the estimates beside the truth."""
    study = folder / "study.yaml"
    marker = folder / _MARKER
    if folder.exists() and any(folder.iterdir()) and not marker.exists():
        raise DceeError(f"{folder} already has files in it. Name a new or empty folder for the demo.")
    from dcee_cli.run_summary import print_results
    from dcee_pipeline.simulation.demo_trial import true_effects, write_trial
    from dcee_pipeline.study.demo_clock import CLOCK_FILE, read_day, write_day

    clock = folder / CLOCK_FILE
    if not marker.exists():
        today = datetime.now(UTC).date()
        folder.mkdir(parents=True, exist_ok=True)
        marker.write_text(f"{today}\n")
        write_day(clock, today)
    simulated_on = read_day(marker)
    if not study.exists():
        click.echo(f"Simulating a trial's raw logs in {folder}", err=True)
        write_trial(folder, simulated_on)
    # An earlier release's demo has no clock, and its logs end on the day that they were simulated.
    as_of = None if clock.exists() else datetime.combine(simulated_on, time(), UTC)
    print_results(publish(study, store=None, as_of=as_of), true_effects())
    click.echo(f"Next: dcee ui {study}")
    click.echo(f"Then, while that runs: dcee demo {folder} --next-day")


def _let_a_day_arrive(folder: Path) -> None:
    """Add one day's logs and move the clock past them. Publishing is left to the sensor, or to `dcee run`."""
    if not (folder / _MARKER).exists() or not (folder / "study.yaml").exists():
        raise DceeError(f"There is no demo in {folder}. Make one first, with `dcee demo {folder}`.")
    from dcee_pipeline.simulation.demo_trial import last_day, write_one_day
    from dcee_pipeline.study.demo_clock import CLOCK_FILE, read_day, write_day

    clock = folder / CLOCK_FILE
    if not clock.exists():
        raise DceeError(
            f"The demo in {folder} has no clock: an earlier release made it, or {CLOCK_FILE} was deleted. "
            "Make a new demo in another folder."
        )
    simulated_on = read_day(folder / _MARKER)
    day = read_day(clock)
    if day > last_day(simulated_on):
        raise DceeError(
            f"The trial in {folder} is over: everyone's follow-up has ended. Make a new demo in another folder."
        )
    arrival = write_one_day(folder, simulated_on, day)
    # The clock moves last, so that no run finds a day that is over and has no logs.
    write_day(clock, day + timedelta(days=1))
    click.echo(f"{day} has passed, with {arrival.decision_points:,} decision points and {arrival.samples:,} samples.")
    click.echo(f"If `dcee ui` is open, its sensor publishes the next version. If not: dcee run {folder / 'study.yaml'}")
