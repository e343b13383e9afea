"""What a finished run prints."""

import textwrap
from collections.abc import Iterator

import click

from dcee_cli import terminal
from dcee_cli.estimate_table import WIDTH, Truths, print_estimates, table_notes
from dcee_pipeline.errors import DataError, counted, listing
from dcee_pipeline.pipeline.publish_step import reuse_summary
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.look_sentences import conditional_power_sentence, last_look_sentence
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits, phrases
from dcee_pipeline.store.publishing import Publication
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.version_changes import revised_outcomes


def print_results(finished: Run, truths: Truths | None = None) -> None:
    """Print the warnings, the estimates and the version. It ends with an error if an analysis failed."""
    publication = finished.publication
    assert publication is not None
    published = Published(publication.version, finished.study)
    analyses = published.table("analyses")
    terminal.print_warnings(finished.checks())
    _print_revised_outcomes(publication)
    click.echo(reuse_summary(finished), err=True)
    _print_effects(published, truths or {})
    for name, reason in analyses.filter(status="waiting")["analysis", "message"].rows():
        click.echo(terminal.printable(f"{name} is waiting. {reason}"))
    if published.is_blinded:
        click.echo("The study is blinded: no effect was estimated.")
    print_version(publication, finished.steps.store)
    if failed := analyses.filter(status="failed")["analysis", "message"].rows():
        raise DataError("\n".join(f"The analysis '{name}' failed. {reason}" for name, reason in failed))


def _print_revised_outcomes(publication: Publication) -> None:
    if publication.changes is None:
        return
    revised = revised_outcomes(publication.changes)
    changes = []
    for name, before, after in revised["name", "before", "after"].rows():
        changes.append(f"{name} ({' to '.join(digits.before_and_after(before, after))})")
    if changes:
        note = f"Note: {counted(len(changes), 'final outcome')} changed: {listing(changes, 3)}."
        click.echo(terminal.printable(note), err=True)


def _print_effects(published: Published, truths: Truths) -> None:
    results = list(published.results.values())
    planned = [result for result in results if not result.analysis.estimator.exploratory]
    if planned:
        print_estimates(planned, published.study, truths)
        click.echo()
    sentences = table_notes(planned)
    for result in results:
        sentences += _looks(result, published.version.lock)
        sentences += _gains(result, truths)
        sentences += _explorations(result)
    sentences += _further_tables(results)
    if any(result.is_at_look for result in results):
        sentences.append(last_look_sentence(published))
    for sentence in filter(None, sentences):
        click.echo(textwrap.fill(terminal.printable(sentence), WIDTH, subsequent_indent="  ", break_on_hyphens=False))


def _further_tables(results: list[Result]) -> Iterator[str]:
    """A sentence for each table that the plan asked for and that the terminal does not print."""
    with_subgroups = [result.title for result in results if result.table("subgroups").height]
    if with_subgroups:
        yield f"For the subgroups of {phrases.and_list(with_subgroups)}, see the report or export the table subgroups."
    with_shifts = [result.title for result in results if result.shifted_averages.height]
    if with_shifts:
        yield f"For the tipping points of {phrases.and_list(with_shifts)}, see the report or export the table tipping."


def _looks(result: Result, lock: str | None) -> Iterator[str]:
    """A sentence for each effect that this lock looked at."""
    for look in result.table("looks").iter_rows(named=True):
        if look["label"] != lock:
            continue
        estimate = result.estimate(look)
        title = result.marked(result.labels.effect(result.name, look["effect"]))
        yield (
            f"Look {look['look']} at {title}, with "
            f"{counted(look['participants'], 'participant')} finished: the boundary was "
            f"{'crossed' if look['crossed'] else 'not crossed'}. The estimate is {estimate.text()}, from "
            f"{result.sample_of(look['effect']).people}. The repeated interval is {estimate.interval_text()}. "
            f"{conditional_power_sentence(look)}"
        )


def _gains(result: Result, truths: Truths) -> Iterator[str]:
    """A sentence for each of the analysis's policies."""
    labels = result.labels
    for row in result.table("policies").iter_rows(named=True):
        gain = result.estimate(row)
        sentence = (
            f"The policy '{labels.name(row['policy'])}' ({result.title}) would gain "
            f"{phrases.with_unit(gain.text(), result.unit)} ({gain.interval_text()}), "
            f"with {digits.signed(row['prompts'], digits.TERMINAL)} {labels.treatments} a participant."
        )
        truth = truths.get((result.name, row["policy"]))
        yield sentence if truth is None else f"{sentence} The truth is {gain.written(truth)}."


def _explorations(result: Result) -> Iterator[str]:
    """A sentence on how participants differ in their effect, or on what each search found."""
    spread = result.spread
    if spread and spread.p_value is not None:
        yield (
            f"{result.title}: the SD of participants' own effects is {spread.text()} ({spread.interval_text()}; "
            f"{digits.p_statement(spread.p_value)} for no difference between them)."
        )
    level = result.options.level
    for p_value, rule in result.table("discoveries")["p_value", "rule"].rows():
        verdict = f"{result.title} (exploratory): {phrases.search_verdict(p_value, level)}"
        advice = f"Give more {result.labels.treatments}" if result.names_component else "Prompt more"
        yield f"{verdict} {advice} where {result.labels.sql(rule)}." if p_value < 1 - level else verdict


def print_version(publication: Publication, store: Store) -> None:
    """Print the version's number, its participants and the path of its report."""
    version = publication.version
    people = counted(version.manifest["participants"], "participant")
    pending = version.table("participants").filter(status="pending").height
    state = "Published" if publication.is_new else "Nothing changed since"
    click.echo(f"{state} version {version.number}: {people}, {pending:,} pending.")
    if publication.is_new and version.lock:
        kept = counted(len(version.kept_inputs), "input")
        click.echo(terminal.printable(f"It is locked as '{version.lock}', and the store keeps its {kept}."))
    if version.is_backdated:
        click.echo(f"It is dated before version {store.version().number}, which stays the latest.")
    if store.is_unblinded:
        click.echo("These results are unblinded. Keep this store from the trial team.")
    click.echo(f"Report: {version.report}")
