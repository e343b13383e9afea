"""What earlier releases computed in another way, so that `dcee verify` cannot expect to repeat it.

Each correction is recognized from the plan and the data, and never from a difference between the tables.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import polars as pl

from dcee_pipeline.describing.analysis_description import OUTCOME
from dcee_pipeline.describing.flow_table import INELIGIBLE, REASON
from dcee_pipeline.errors import DataError
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.missing_outcomes.shift_table import ShiftKeys
from dcee_pipeline.estimation.options import EffectOptions, ProximalOptions, TwoStageOptions
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.actigraph import HEADER_LINES, was_misread
from dcee_pipeline.ingest.formats.split_rows import STRAY_QUOTE
from dcee_pipeline.ingest.formats.text_lines import TextLines
from dcee_pipeline.ingest.rows.file_rows import FileRows
from dcee_pipeline.pipeline.analysis_rows import AFTER_LEAVING, NO_WEIGHT
from dcee_pipeline.pipeline.anytime_intervals import ANYTIME_TABLES, confidence_sequences
from dcee_pipeline.pipeline.description_steps import DESCRIPTION_TABLES
from dcee_pipeline.pipeline.formal_looks import FormalLooks
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.samples.extents import SAMPLES
from dcee_pipeline.samples.sample_files import ENDS_EARLY, stored_samples
from dcee_pipeline.samples.sensor_index import stored_batches
from dcee_pipeline.store.table_schemas import EFFECT_SCHEMAS
from dcee_pipeline.study.blinded_view import hides_outcome, is_hidden
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import ingredients
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import SensorSource, Source

Tables = dict[str, pl.DataFrame]
_COUNTS = pl.col("participants", "decision_points")
_EVERY_ROW = pl.repeat(True, pl.len())


@dataclass(frozen=True)
class Comparison:
    """A version's tables as they were stored and as they are computed today."""

    stored: Tables
    computed: Tables

    def drop_rows(self, tables: Iterable[str], condition: pl.Expr) -> None:
        """Takes the rows for which the condition holds out of both sides."""
        for side in (self.stored, self.computed):
            for name in side.keys() & set(tables):
                side[name] = side[name].filter(~condition.fill_null(False))

    def blank_cells(self, table: str, columns: pl.Expr, condition: pl.Expr) -> None:
        """Makes these columns null on both sides, in the rows for which the condition holds."""
        for side in (self.stored, self.computed):
            side[table] = side[table].with_columns(pl.when(~condition).then(columns).name.keep())


def leave_out_corrected(methods: int, run: Run, tables: Comparison) -> list[str]:
    """Takes out of the comparison what has been corrected since the methods had this number, and says what that is."""
    left_out = []
    if methods < 2:
        left_out += _first_learners(run.study, tables)
        left_out += _intervals_of_averages(run.study, tables)
    if methods < 3:
        left_out += _test_of_dropout(tables)
    if methods < 4:
        left_out += _never_eligible(run, tables)
        left_out += _descriptions(run, tables)
        left_out += _counts_without_a_fit(run, tables)
    if methods < 5:
        left_out += _anytime_intervals(run, tables)
        left_out += _small_sample_ratios(run, tables)
        left_out += _impossible_shifts(run, tables)
        left_out += _filled_empty_rows(run, tables)
        left_out += _looks(run, tables)
        left_out += _summaries_now_blinded(run.study, tables)
        left_out += _actigraph_times(run, tables)
        left_out += _sources_read_otherwise(run, tables)  # this comes last, as the others read what it drops
    return left_out


def _is_of(analyses: list[str]) -> pl.Expr:
    return pl.col("analysis").is_in(analyses)


def _first_learners(study: Study, tables: Comparison) -> list[str]:
    """Leaves out the learner `history`, and smooths of what is constant within a participant."""
    points = tables.stored["decision_points"]
    participants = points["participant"].n_unique()

    def is_corrected(options: EffectOptions) -> bool:
        if not isinstance(options, TwoStageOptions):
            return False
        if options.learner not in ("gam", "stack"):
            return options.learner == "history"
        smooths = [variable for variable in read_formula(options.controls).variables.values() if variable.smooth]
        return any(points.n_unique(["participant", *smooth.columns]) == participants for smooth in smooths)

    corrected = [name for name, analysis in study.analyses.items() if is_corrected(analysis.options)]
    tables.drop_rows(EFFECT_SCHEMAS, _is_of(corrected))
    return corrected


def _intervals_of_averages(study: Study, tables: Comparison) -> list[str]:
    """Leaves out the intervals of effects that are averaged over moderators."""
    moderators = {name: len(analysis.moderator_columns()) for name, analysis in study.analyses.items()}
    interval = pl.selectors.matches("^(std_error|statistic|p_value|.*_low|.*_high)$")
    # A curve is an average over the moderators other than its own.
    for table, fewest in (("averages", 1), ("curves", 2)):
        averaged = [name for name, count in moderators.items() if count >= fewest]
        tables.blank_cells(table, interval, _is_of(averaged))
    return ["the intervals of effects averaged over moderators"] if any(moderators.values()) else []


def _test_of_dropout(tables: Comparison) -> list[str]:
    had_test = "treatment" in tables.stored["dropout"]["variable"]
    tables.drop_rows(["dropout"], pl.col("variable") == "treatment")
    return ["the test that dropout follows treatment"] if had_test else []


def _never_eligible(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the proximal effects that counted people who had no eligible decision point with the outcome."""
    estimated = _with_status(tables, "estimated")
    corrected = [name for name in estimated if not run.study.is_distal(name) and _has_only_ineligible(run, name)]
    tables.drop_rows(EFFECT_SCHEMAS, _is_of(corrected))
    tables.blank_cells("analyses", _COUNTS, _is_of(corrected))
    _blank_holm(run.study, tables, corrected)
    return [f"{name} (it counted people who were never eligible)" for name in corrected]


def _descriptions(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the flows and means that were not of the rows that were analysed."""
    if "flow" not in tables.stored:
        return []
    names = _with_status(tables, "estimated", "waiting", "blinded")
    corrected = [
        name for name in names if (run.look_decides(name) and run.standing.pending) or _has_new_reasons(run, name)
    ]
    tables.drop_rows(DESCRIPTION_TABLES, _is_of(corrected))
    return [f"the flow and means of {name}" for name in corrected]


def _counts_without_a_fit(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the counts of waiting and blinded analyses that were not those that a fit would have given."""
    corrected = []
    for name in _with_status(tables, "waiting", "blinded"):
        analysis = run.study.analyses[name]
        # Those counts were of the rows in scope that have their own outcome.
        counts_other_rows = analysis.reach or analysis.method.missing.uses_unfinished
        if counts_other_rows or _has_only_ineligible(run, name) or _has_new_reasons(run, name):
            corrected.append(name)
    tables.blank_cells("analyses", _COUNTS, _is_of(corrected))
    return [f"the sample size of {name}" for name in corrected]


def _anytime_intervals(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the anytime-valid intervals of proximal effects that counted participants while their logs grew."""
    corrected = [name for name, sequence in confidence_sequences(run).items() if sequence.counting != "participants"]
    for table in ANYTIME_TABLES:
        tables.blank_cells(table, pl.selectors.starts_with("anytime_"), _is_of(corrected))
    return [f"the anytime-valid interval of {name}" for name in corrected]


def _small_sample_ratios(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the proximal ratios whose `small_sample` standard errors came from leverages that held the outcome."""

    def is_corrected(options: EffectOptions) -> bool:
        return isinstance(options, ProximalOptions) and options.scale == "ratio" and options.variance == "small_sample"

    corrected = [name for name in _with_status(tables, "estimated") if is_corrected(run.study.analyses[name].options)]
    tables.drop_rows(EFFECT_SCHEMAS, _is_of(corrected))
    _blank_holm(run.study, tables, corrected)
    return [f"{name} (its small-sample standard errors were too small)" for name in corrected]


def _impossible_shifts(run: Run, tables: Comparison) -> list[str]:
    """Leaves out the default shifts of a binary outcome, which could give the missing ones a rate outside 0 to 1."""

    def is_corrected(name: str) -> bool:
        keys = run.study.analyses[name].method.keys
        if not isinstance(keys, ShiftKeys) or keys.sensitivity is not True:
            return False
        outcomes = run.selection(name).table("selection").filter(pl.col(REASON).is_null())[OUTCOME]
        return outcomes.drop_nulls().is_in([0.0, 1.0]).all()

    corrected = list(filter(is_corrected, _with_status(tables, "estimated")))
    tables.drop_rows(["sensitivity"], _is_of(corrected) & (pl.col("shift") != 0))
    return [f"the default shifts of {name} (they could imply a rate outside 0 to 1)" for name in corrected]


def _filled_empty_rows(run: Run, tables: Comparison) -> list[str]:
    """Leaves out all that rests on a window of empty rows, which was once filled under `fill_empty_days: false`."""
    study = run.study
    corrected = [name for sensor in study.sources.sensors for name in run.sensor_summary(sensor).record.left_unfilled]
    if not corrected:
        return []
    columns = set(corrected)
    columns.update(name for name in study.features if not columns.isdisjoint(ingredients(study, (name,))))
    for name, outcome in (study.proximal_outcomes | study.outcomes).items():
        if not columns.isdisjoint(outcome.inputs):
            columns.add(name)
    changes_eligibility = any(not columns.isdisjoint(columns_in(rule)) for rule in study.eligibility.values())
    analyses = [
        name
        for name, keys in study.analyses.items()
        if changes_eligibility or columns & {keys.outcome, *study.analysed_columns(name).values()}
    ]
    if changes_eligibility:
        columns.update(["eligible", "failed_rule", *study.features])
    tables.blank_cells("decision_points", pl.selectors.by_name(*columns, require_all=False), _EVERY_ROW)
    tables.drop_rows(["outcomes"], pl.col("outcome").is_in(columns))
    if analyses:
        for table in list(tables.stored):
            if "analysis" in tables.stored[table].columns:
                tables.drop_rows([table], _is_of(analyses))
        tables.drop_rows(["dropout"], _EVERY_ROW)
        _blank_holm(study, tables, analyses)
    return [f"{name} and what rests on it (windows of empty rows were filled)" for name in corrected]


def _looks(run: Run, tables: Comparison) -> list[str]:
    """Leaves out what followed from earlier looks that were found by an analysis's name, or that had more people."""
    if run.looks is None or "looks" not in tables.stored:
        return []
    # The changed keys were once those of the plans' texts, and are now those of their meanings.
    had_changes = tables.stored["looks"]["plan_changes"].is_not_null().any()
    tables.blank_cells("looks", pl.col("plan_changes"), _EVERY_ROW)
    left_out = ["the keys that changed between looks"] if had_changes else []

    repeated = pl.selectors.starts_with("repeated_")
    if not run.study.monitoring:
        tables.drop_rows(["looks"], _EVERY_ROW)
        tables.blank_cells("averages", repeated, _EVERY_ROW)
        return ["the looks of a plan that no longer has monitoring"]
    if not _continues_its_looks(run.looks):
        from_boundary = pl.col("boundary", "crossed", "conf_low", "conf_high", "conditional_power")
        tables.blank_cells("looks", from_boundary, pl.col("label").eq_missing(run.lock))
        tables.blank_cells("averages", repeated, _EVERY_ROW)
        left_out.append("the boundaries after a change of the primary analyses, or with fewer participants")
    return left_out


def _continues_its_looks(looks: FormalLooks) -> bool:
    """Whether every earlier look was at today's primary analyses, by the same names, and with no more participants."""
    earlier = looks.earlier
    if earlier.last is None:
        return True
    if looks.finished < max(row["participants"] for row in earlier.rows):
        return False
    if any(key.endswith(".level") for key in earlier.plan_changes(looks.plan)):
        return False
    continued = [
        name for (name, _), rows in earlier.by_effect(looks.plan).items() for row in rows if row["analysis"] == name
    ]
    return len(continued) == len(earlier.rows) and set(continued) == set(looks.study.primary_analyses)


def _blank_holm(study: Study, tables: Comparison, corrected: list[str]) -> None:
    """Leaves out a family's adjusted p-values if one of its analyses was corrected, as each depends on all."""
    for analyses in study.families.values():
        if not set(corrected).isdisjoint(analyses):
            tables.blank_cells("averages", pl.selectors.matches("^p_holm$"), _is_of(analyses))


def _summaries_now_blinded(study: Study, tables: Comparison) -> list[str]:
    """Leaves out what a blinded version said of the variables that are made from the treatment or its probability."""
    used = {name: keys.columns().union(columns_in(keys.where or "1")) for name, keys in study.analyses.items()}
    hidden = {column for columns in used.values() for column in columns if is_hidden(study, [column])}
    outcomes = [name for name in study.outcomes | study.proximal_outcomes if hides_outcome(study, name)]
    if not hidden and not outcomes:
        return []
    tables.drop_rows(["dropout", "balance"], pl.col("variable").str.replace(r"\[.*\]$", "").is_in(hidden))
    tables.blank_cells("outcomes", pl.col("value"), pl.col("outcome").is_in(outcomes))
    tables.drop_rows(["arm_means"], _is_of([name for name, keys in study.analyses.items() if keys.outcome in outcomes]))
    # A `where` on the inputs of a computed probability was once counted.
    log = study.sources.decisions
    if any(probability in log.columns for probability in log.probabilities.values()):
        recounted = _is_of([name for name, columns in used.items() if columns & hidden])
        tables.drop_rows(DESCRIPTION_TABLES, recounted)
        tables.blank_cells("analyses", _COUNTS, recounted)
    return ["the summaries of what is made from the treatment or its probability"]


def _actigraph_times(run: Run, tables: Comparison) -> list[str]:
    """Leaves out all that may follow from a sensor whose ActiGraph files are now read on another clock."""
    corrected = []
    for name, source in run.study.sources.by_name().items():
        if not isinstance(source, SensorSource) or source.clock == "utc":
            continue
        has_counts = "axis1" in map(str.casefold, run.sources.sensor(name).record.columns)
        if has_counts and any(_is_misread_actigraph(run, source, file) for file in run.sources.files(name)):
            corrected.append(name)
    if corrected:
        tables.drop_rows(tables.stored.keys() - {"baseline", "deviations"}, _EVERY_ROW)
    return [f"all that may follow from {name} (ActiGraph's times are local)" for name in corrected]


def _is_misread_actigraph(run: Run, source: SensorSource, file: InputFile) -> bool:
    with (
        suppress(DataError),  # the file is not text
        run.steps.cache.scratch() as scratch,
        FileRows.of(file, source, ()).reading(Path(scratch), Path(scratch)) as reading,
    ):
        return was_misread(list(islice(TextLines(reading), HEADER_LINES + 2)))
    return False


def _sources_read_otherwise(run: Run, tables: Comparison) -> list[str]:
    """Leaves out all that can rest on rounded serial times, on samples that end too early, or on stray quotes."""
    causes = []
    for name, source in run.study.sources.by_name().items():
        if source.time_format == "excel" and _has_fractions(run, name, source):
            causes.append(f"the times of {name} were rounded to the second")
        details = run.sources.entry(name).table("set_aside")["detail"]
        # A single stray quote stopped the run, so a version that has any had two.
        if STRAY_QUOTE in details:
            causes.append(f"two stray quotes in {name} hid the rows between them")
        # Such a sample was kept if its participant's zone was UTC, and otherwise stopped the run.
        if details.str.contains(ENDS_EARLY, literal=True).any():
            causes.append(f"{name} kept samples that end before they start")
    if not causes:
        return []
    tables.drop_rows(tables.stored.keys() - {"baseline"}, _EVERY_ROW)
    return [f"every table but baseline ({'; '.join(causes)})"]


def _has_fractions(run: Run, name: str, source: Source) -> bool:
    """Whether any time that the source gives has a fraction of a second."""
    if isinstance(source, SensorSource):
        deletions = run.sources.optional(name.replace("sensors.", "deleted.", 1))
        batches = stored_batches(run.sources.sensor(name), run.sources.files(name), source, deletions, run.steps.cache)
        scans = [pl.scan_parquet(stored_samples(batch.task).folder / SAMPLES, glob=False) for batch in batches]
    else:
        scans = [run.sources.table(name).scan("rows")]
    fractions = [pl.selectors.datetime().dt.microsecond() != 0]
    if isinstance(source, SensorSource) and source.end:
        fractions.append(pl.col("length") % 1_000_000 != 0)
    has_fraction = pl.any_horizontal(pl.lit(False), *fractions).any()
    return any(scan.select(has_fraction).collect().item() for scan in scans)


def _with_status(tables: Comparison, *statuses: str) -> list[str]:
    return tables.computed["analyses"].filter(pl.col("status").is_in(statuses))["analysis"].to_list()


def _has_only_ineligible(run: Run, name: str) -> bool:
    """Whether anyone has ineligible decision points in this analysis, and none that is analysed."""
    participants = run.sound_decision_points().table("rows", ["participant"])["participant"]
    reasons = run.selection(name).table("selection")[REASON]
    rules = [step for step in reasons.drop_nulls().unique() if step.startswith(INELIGIBLE)]
    with_ineligible = participants.filter(reasons.is_in(rules)).unique()
    analysed = participants.filter(reasons.is_null()).unique()
    return not set(with_ineligible).issubset(analysed)


def _has_new_reasons(run: Run, name: str) -> bool:
    """Whether the analysis leaves rows out for a reason that the flow once did not know."""
    steps = run.selection(name).table("selection")[REASON].drop_nulls().unique().to_list()
    if NO_WEIGHT in steps or AFTER_LEAVING in steps:
        return True
    return run.study.is_distal(name) and any(step.startswith(INELIGIBLE) for step in steps)
