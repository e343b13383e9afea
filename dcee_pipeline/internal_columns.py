"""The columns that steps add for one another. No published table has them."""

import polars as pl

from dcee_pipeline.messages import Message

# Of a logged row
FILE = "__file"
LINE = "__line"
ORDER = "__order"  # the value of the decision log's `order` column

# Of a participant
ZONE = "__zone"
FIRST_DAY = "__first_day"
STARTS = "__starts"  # the instant at which they enter the trial
LAST_DAY_END = "__last_day_end"
FOLLOW_UP_END = "__follow_up_end"
WITHDREW = "__withdrew"  # the local date
WITHDRAWN_AT = "__withdrawn_at"  # the instant from which none of their data are used
WITHDRAWAL_REASON = "__withdrawal_reason"


def micros(column: str) -> pl.Expr:
    """Return a column of times as microseconds since 1970."""
    return pl.col(column).dt.epoch("us")


def places(rows: pl.DataFrame, most: int = 3) -> Message:
    """Return the file and line of each of the first few rows, and how many more there are."""
    first_rows = rows.select(FILE, LINE).head(most).rows()
    shown = Message.join("; ", (Message("{file}, line {line}", file=file, line=line) for file, line in first_rows))
    if rows.height <= most:
        return shown
    return shown + f" and {rows.height - most:,} more"
