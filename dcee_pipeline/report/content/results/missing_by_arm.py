"""How often a proximal outcome is missing in each arm."""

from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits


def missing_by_arm_table(published: Published, result: Result) -> Table:
    """A row for each arm, the reference first. It has no rows if no outcome is missing, which the methods then say."""
    arms = result.table("missingness")
    reference = arms["arm"].first()
    columns: Columns = {
        "Arm": lambda row: published.arm(result.name, row["arm"]),
        "Eligible decision points": lambda row: row["decision_points"],
        "Missing": lambda row: row["missing"],
        "Share": lambda row: digits.ABSENT if row["share"] is None else digits.percent(row["share"]),
        "p-value": lambda row: "Reference" if row["arm"] == reference else digits.p_value(row["p_value"]),
    }
    note = (
        "A share is weighted by the inverse of the arm's probability. The p-value compares it with the reference "
        "arm's, and allows for dependence within participants. Equal shares do not rule out bias. An outcome that "
        "is not yet due, or that would fall after follow-up, is not counted here."
    )
    shown = arms if arms["missing"].sum() else arms.clear()
    return table_of("Missing outcomes in each arm", shown, columns, note=note)
