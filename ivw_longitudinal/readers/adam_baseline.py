"""Which of the rows that ADaM flags as baseline become the baseline visit."""

import pandas as pd

from ..files.table import Table
from .adam_subjects import ID, is_yes, text_of
from .common import without_rows

TIME, DERIVED = "ADT", "derived from other rows (DTYPE)"
PICKED = "picked by where"  # a column that only the reader sees


def is_derived(table: Table) -> pd.Series:
    """Whether a row was computed from others, and so is no visit."""
    return text_of(table, "DTYPE") != ""


def with_flagged_baseline(table: Table, entry: pd.Series) -> Table:
    """Make one flagged day the last up to entry, which `baseline` then picks."""
    frame, derived = table.frame, is_derived(table)
    picked, when = frame[PICKED], frame[TIME]
    flagged = is_yes(table, "ABLFL") & picked
    series = frame.groupby([ID, "PARAMCD"], observed=True).ngroup()

    def of_series(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(series).transform(how)

    early, observed = when <= entry, picked & ~derived
    usable = flagged & early & ~derived
    # A derived baseline, such as a mean, stands only for values that were measured by entry.
    usable |= flagged & early & ~of_series(usable, "any") & of_series(observed & early, "any")
    # A late one must not jump over a visit, or be the baseline of a later period.
    kinds = text_of(table, "BASETYPE").where(flagged).groupby(frame["PARAMCD"]).transform("nunique")
    first = when == of_series(when.where(observed & ~early), "min")
    late = flagged & ~derived & first & (kinds == 1) & ~of_series(usable, "any")
    chosen = of_series(when.mask(late, entry).where(usable | late), "max")
    used = late | (usable & (when == chosen))
    _report(table, used & derived, late, flagged & ~used, when - entry)
    frame[TIME] = when = when.mask(late, entry)
    rivals = observed & ~used & (when >= chosen) & (when <= entry)
    spare = derived & ~used
    table = without_rows(table, spare, DERIVED)
    return without_rows(table, rivals[~spare], "between the flagged baseline and entry")


def _report(
    table: Table, derived: pd.Series, late: pd.Series, unused: pd.Series, since: pd.Series
) -> None:
    if derived.any():
        kinds = ", ".join(sorted(set(text_of(table, "DTYPE")[derived])))
        table.notes.append(
            f"{derived.sum():,} rows flagged as baseline are derived (DTYPE is {kinds}), and are "
            "used as the baseline in place of the last measured value."
        )
    if late.any():
        days = since.dt.days if since.dtype.kind == "m" else since
        table.notes.append(
            f"{late.sum():,} rows flagged as baseline are dated up to {days[late].max():g} days "
            "after entry, and were moved to entry."
        )
    if unused.any():
        table.notes.append(
            f"{unused.sum():,} rows flagged as baseline are not used as the baseline, and are "
            "treated like rows with no flag. The baseline is the subject's last flagged value up "
            "to entry, or else their last value up to entry. To use the baseline of another "
            "period, pick its BASETYPE with where, and set entry to that period's start."
        )
