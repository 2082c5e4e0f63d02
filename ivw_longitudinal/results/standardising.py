"""The cohort's mean outcome, had everyone had one level of a column."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from .._utils.links import Link
from .._utils.validation import is_number
from ..errors import IVWError, ModelError, collect_warnings, listing, warn
from ..files.names import find_column
from ..files.values import clean_table
from ..formulas.design import new_covariates
from ..formulas.rewriter import SINCE
from ..formulas.state import decode
from ..formulas.terms import Terms
from ..numerics import Array
from .curves import OutcomeCurves
from .groups import MOST_GROUPS, covariates, plain_level
from .record import Record
from .spread import CELLS, Sample
from .survival import chances_alive

# The share of the largest variance below which an axis of the spread is dropped. Terms may be
# nearly collinear and cancel, so only rounding error is dropped from theirs.
_OF_TERMS, _OF_PREDICTIONS = 1e-14, 1e-9


class Means(NamedTuple):
    """Two functions of some times.

    `at` gives each level's mean, (level, time), and its slopes in the curves, (level, time, term).
    `spread` gives a factor, (level, time, axis), of the covariance that is due to the covariates.
    """

    at: Callable[[Array], tuple[Array, Array]]
    spread: Callable[[Array], Array]


def columns_of(record: Record) -> list[str]:
    """The columns of the outcome formula, but for time."""
    names = map(str, decode(record.only.formula["columns"]))
    return [name for name in names if name not in _clocks(record)]


def _clocks(record: Record) -> list[str]:
    """The formula's columns that run with time: time itself, and that since a treatment began."""
    names = [*map(str, decode(record.only.formula["columns"]))]
    since = [f"{name}{SINCE}" for name in names if "since_start(" in record.only.formula["formula"]]
    return [name for name in names if name in (record.cohort.time, *since)]


def _is_stepped(record: Record) -> bool:
    """Whether the means jump where the bands of since_start meet."""
    return any(name.endswith(SINCE) for name in _clocks(record))


def _usual_levels(values: pd.Series) -> list[Any]:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories().cat.categories.tolist()
    if values.nunique() <= MOST_GROUPS:
        return [*map(plain_level, np.unique(values.dropna()))]
    digits = 1 - int(np.floor(np.log10(values.std())))
    quartiles = np.unique(values.quantile([0.25, 0.5, 0.75]).round(digits))
    if len(quartiles) == 1:  # most have one value; the other level must be nobody's own
        rest = values[values != values.median()].mean()
        quartiles = np.unique([quartiles[0], round(rest, digits)])
    return [*map(plain_level, quartiles)]


def in_formula_order(record: Record, by: str, levels: Sequence[Any]) -> list[Any]:
    """The levels, from the formula's reference, which ``relevel`` or ``C`` may have set."""
    pairs = zip(record.only.terms, record.only.term_columns, strict=False)
    coded = [term.rpartition("[T.")[2][:-1] for term, columns in pairs if columns == (by,)]
    return sorted(levels, key=lambda v: coded.index(str(v)) if str(v) in coded else -1)


def held_at(record: Record) -> dict[str, float | None]:
    """The value at which the means hold each column that changes within subjects.

    It is None for one that is held at each subject's first value.
    """
    if (table := record.tables.get(f"covariates_{record.only.key}")) is not None:
        changing = {str(n): column for n, column in table.items() if column.attrs["changes"]}
        return {n: c.attrs.get("held") for n, c in changing.items() if n not in _clocks(record)}
    profiles = (record.tables.get(profile_name(record, by)) for by in (None, *columns_of(record)))
    return next((dict(p.attrs.get("held", {})) for p in profiles if p is not None), {})


def holding(record: Record, *by: str | None) -> str:
    """Sentences that say what `held_at` does, but for the columns `by`. There may be none."""
    held = {name: value for name, value in held_at(record).items() if name not in by}
    sentences = [
        f"{name!r} changes over time and is in the offset. The means hold it at {value:.4g} for "
        "everyone, which is its mean over the follow-up visits."
        for name, value in held.items()
        if value is not None
    ]
    if first := [name for name, value in held.items() if value is None]:
        verb, them = ("changes", "it") if len(first) == 1 else ("change", "them")
        sentences.append(
            f"{listing(first)} {verb} over time. The means hold {them} at each subject's first "
            "value."
        )
    return " ".join(sentences)


def _number(level: Any) -> Any:
    """The number that a level is or spells, or else None."""
    with suppress(TypeError, ValueError):
        return plain_level(float({"True": 1, "False": 0}.get(level, level)))
    return None


def _check_kinds(by: str | None, levels: Sequence[Any], known: Sequence[Any] | None) -> None:
    """Refuse text for a number, and a number for text. If none are `known`, levels are numbers."""
    for level in levels:
        if (number := _number(level)) is None or level in (known or ()):
            continue
        for twin in [number] if known is None else known:
            if isinstance(twin, str) != isinstance(level, str) and _number(twin) == number:
                kind, how = ("text", "with") if isinstance(twin, str) else ("numbers", "without")
                raise ModelError(
                    f"No level of {by!r} is {level!r}, because that column holds {kind}. Write "
                    f"{twin!r}, {how} quotes."
                )


def _levels(record: Record, frame: pd.DataFrame, by: str | None, levels: Any) -> list[Any]:
    """The levels that were asked for, once checked; or else the usual ones."""
    if by is None:
        return ["all"]
    values = frame[by]
    about = record.tables.need(f"covariates_{record.only.key}", "covariates")[by].attrs
    if levels is None:
        return in_formula_order(record, by, about.get("takes") or _usual_levels(values))
    _check_kinds(by, levels, about.get("levels"))
    if values.dtype.kind == "f" and not about["changes"]:
        low, high = values.min(), values.max()
        if beyond := [v for v in levels if is_number(v) and not low <= v <= high]:
            warn(
                f"{by} = {listing(beyond)} lies outside the subjects' range, so the mean there is "
                "extrapolation."
            )
    return list(levels)


def _distinct(record: Record, frame: pd.DataFrame) -> tuple[pd.DataFrame, Sample, Array]:
    """The distinct complete rows of the subjects' covariates, and who has them."""
    if not len(frame.columns):
        return pd.DataFrame({"_": [0]}), Sample.of(np.zeros(1, dtype=int), None, 1), np.zeros(0)
    frame, cluster = frame.dropna(), None
    row = frame.groupby(list(frame), observed=True).ngroup().to_numpy()
    if record.cohort.clusters is not None:
        imputed_set, subject = np.divmod(frame.index.to_numpy(), record.cohort.subjects)
        cluster = record.subjects["cluster_index"].values[subject]
        cluster = cluster + imputed_set * record.cohort.clusters
    return (
        frame.iloc[np.unique(row, return_index=True)[1]],
        Sample.of(row, cluster, record.pooled),
        row,
    )


def is_flat(record: Record) -> bool:
    """Whether each subject's prediction is one row of the design times the curves."""
    return record.only.link == Link() and not _clocks(record) and _survivors(record) is None


def _survivors(record: Record) -> xr.Dataset | None:
    """If the means are among the living, the model of who they are."""
    return record.tables.get(f"survivors_{record.only.key}")


def profile_grid(record: Record) -> Array:
    """The times between which a `profile` is interpolated."""
    breaks = np.array(record.only.breaks)
    places = np.linspace(0, len(breaks) - 1, 2 if is_flat(record) else max(4 * len(breaks) - 3, 41))
    grid = np.interp(places, np.arange(len(breaks)), breaks)
    if not _is_stepped(record):
        return grid
    steps = breaks[0] + np.array(Terms.from_dict(record.only.formula).rewriter.since_breaks)
    steps = steps[steps < breaks[-1] - (slack := 1e-6 * np.ptp(breaks))]
    return np.unique(
        [
            *grid[abs(grid[:, None] - steps).min(axis=1, initial=np.inf) > slack],
            *steps,
            *(steps + slack),
        ]
    )


class _Predictions:
    """What the fit predicts for the cohort's subjects, at each level of a column.

    Any other columns in `also` are set to one value for everyone.
    """

    def __init__(self, record: Record, by: str | None, levels: Any, also: Mapping[str, Any] = {}):
        frame, clocks = covariates(record, record.pooled > 1), _clocks(record)
        if said := holding(record, by, *also):
            warn(said)
        self.record, self.by, self.levels = record, by, _levels(record, frame, by, levels)
        self._also = also
        self._curves = OutcomeCurves(record.only, record.parameters).curves
        for name, value in held_at(record).items():
            if value is not None:
                frame[name] = value
        frame = frame.drop(columns=[by, *clocks, *also], errors="ignore")
        self._frame, self._sample, self._row = _distinct(record, frame)
        self._subjects = frame.dropna().index.to_numpy()
        self._fixed: list[tuple[Array, Array]] = []
        if not clocks:
            self._fixed = [self._design(k, np.zeros(1)) for k in range(len(self.levels))]

    def _design(self, k: int, times: Array, rows: Any = slice(None)) -> tuple[Array, Array]:
        """The design and offset of some distinct subjects at one level, (time, subject, ...)."""
        if self._fixed:
            return self._fixed[k][0][:, rows], self._fixed[k][1][:, rows]
        frame, level = self._frame.iloc[rows], self.levels[k]
        new = pd.concat([frame] * len(times), ignore_index=True)
        for clock in _clocks(self.record):  # a treatment is taken to be given from the start
            origin = 0 if clock == self.record.cohort.time else self.record.cohort.span[0]
            new[clock] = np.repeat(times - origin, len(frame))
        for name, value in ((self.by, level), *self._also.items()):
            if name is not None:
                new[name] = pd.Categorical([value] * len(new)) if isinstance(value, str) else value
        x, offset = new_covariates(self.record.only.formula, clean_table(new))
        return x.reshape(len(times), len(frame), -1), offset.reshape(len(times), -1)

    def _inverse(self, eta: Array) -> Array:
        if not np.isfinite(mean := self.record.only.link.inverse(eta)).all():
            raise ModelError("The link has no inverse for some subjects. Use fit.contrast.")
        return mean

    def _shares(self, times: Array) -> tuple[Array, Array | float]:
        """Each distinct subject's share in the mean at some times; and the share who count."""
        if (table := _survivors(self.record)) is None or len(self._frame) == 1:
            return self._sample.share[None], 1.0
        subjects = self._subjects % self.record.cohort.subjects
        alive = np.array(
            [
                np.bincount(self._row, chances_alive(table, subjects, time)[0])
                for time in times[:, None]
            ]
        )
        return alive / alive.sum(axis=1, keepdims=True), alive.sum(axis=1) / len(subjects)

    def _mean(self, k: int, times: Array) -> tuple[Array, Array]:
        (x, offset), beta = self._design(k, times), self._curves.at(times).T
        share, inverse = self._shares(times)[0], self._inverse
        if self.record.only.link == Link():
            slopes = np.broadcast_to((share[:, None] @ x)[:, 0], beta.shape)
            return np.sum(slopes * beta, axis=1) + np.sum(offset * share, axis=1), slopes
        eta = (x @ beta[:, :, None])[..., 0] + offset
        step = 1e-6 * (1 + abs(eta))
        slope = (inverse(eta + step) - inverse(eta - step)) / (2 * step)
        return np.sum(inverse(eta) * share, axis=1), ((slope * share)[:, None] @ x)[:, 0]

    def means(self, times: Array) -> tuple[Array, Array]:
        """As `Means.at`."""
        pieces = np.array_split(times, min(len(times), 1 + len(times) * len(self._frame) // CELLS))
        found = [
            zip(*(self._mean(k, piece) for piece in pieces), strict=True)
            for k in range(len(self.levels))
        ]
        values, slopes = zip(*([*map(np.concatenate, parts)] for parts in found), strict=True)
        return np.array(values), np.array(slopes)

    def spread(self) -> xr.Dataset:
        """The factor of `Means.spread`, as its slopes times the curves plus a rest."""
        key = "spread", self.record.parameters, self.record.only.key, self.by, *self.levels
        return self.record.tables.memo((key, *self._also.items()), self._spread)

    def _spread(self) -> xr.Dataset:
        grid, count = profile_grid(self.record), len(self.levels)
        beta = self._curves.at(grid).T

        def terms(rows: Array) -> Array:
            parts = (part[0, rows] for design in self._fixed for part in design)
            return np.column_stack([*parts])

        def predictions(rows: Array) -> Array:
            designs = (self._design(k, grid, rows) for k in range(count))
            eta = np.vstack([(x @ beta[:, :, None])[..., 0] + offset for x, offset in designs])
            return self._inverse(eta).T

        if is_flat(self.record):
            factor = self._sample.factor(terms, _OF_TERMS).reshape(count, beta.shape[1] + 1, -1)
            slopes, rest = factor[:, :-1], factor[:, [-1] * len(grid)]
        else:
            rest = self._sample.factor(predictions, _OF_PREDICTIONS).reshape(count, len(grid), -1)
            rest /= np.sqrt(np.reshape(self._shares(grid)[1], (-1, 1)))  # fewer are left
            slopes = np.zeros((count, beta.shape[1], rest.shape[2]))
        parts = {
            "spread_slopes": (("level", "term", "spread_axis"), slopes),
            "spread_rest": (("level", "time", "spread_axis"), rest),
        }
        return xr.Dataset(parts, {"time": grid})


def _spread_at(record: Record, table: xr.Dataset, times: Array) -> Array:
    if "spread_rest" not in table:  # stored by a release that took the covariates as fixed
        return np.zeros((table.sizes["level"], len(times), 0))
    # A cubic would overshoot where curves of a lower order have steps or corners.
    degree = min(3, record.only.order - 1 or 1, table.sizes["time"] - 1)
    degree = 1 if _is_stepped(record) else degree
    rest = make_interp_spline(table["time"].values, table["spread_rest"].values, degree, axis=1)
    beta = OutcomeCurves(record.only, record.parameters).curves.at(times).T
    return beta @ table["spread_slopes"].values + rest(times)


def subgroups(record: Record, by: Any, within: Any) -> tuple[str, list[Any]]:
    """A second column of the formula, and its usual levels."""
    columns = columns_of(record)
    first, second = (find_column(str(n), columns, "of the outcome formula") for n in (by, within))
    if first == second:
        raise ModelError(f"The subgroups must come from another column than {first!r} itself.")
    return second, _levels(record, covariates(record, record.pooled > 1), second, None)


def profile_name(record: Record, by: str | None) -> str:
    """The name of a column's `profile` among the tables."""
    return f"profile_{record.only.key}_{'all' if by is None else columns_of(record).index(by)}"


def profile(record: Record, by: str | None) -> xr.Dataset | None:
    """The means at the usual levels, in a form that needs neither subjects nor the formula.

    A mean is its slopes times the curves, plus a rest; and so is its spread. Both are constant
    under the identity link, and otherwise smooth enough to interpolate.
    """
    times = profile_grid(record)
    try:
        with collect_warnings():
            predictions = _Predictions(record, by, None)
            values, slopes = predictions.means(times)
            spread = {} if record.parameters.covariance is None else predictions.spread()
    except IVWError:  # a formula that cannot be applied to new rows
        return None
    rest = values - np.sum(
        slopes * OutcomeCurves(record.only, record.parameters).curves.at(times).T, axis=2
    )
    return xr.Dataset(
        {"slopes": (("level", "time", "term"), slopes), "rest": (("level", "time"), rest)},
        {"time": times},
        {"levels": predictions.levels, "held": held_at(record)},
    ).assign(spread)


def pooled_profile(profiles: Sequence[xr.Dataset]) -> xr.Dataset | None:
    """The mean of several imputed data sets' profiles, if their levels agree."""
    first = profiles[0]
    if any(table.attrs["levels"] != first.attrs["levels"] for table in profiles):
        return None
    alike = [table.interp(time=first["time"]) for table in profiles]
    pooled = xr.concat([table[["slopes", "rest"]] for table in alike], "set").mean("set")
    if all("spread_rest" in table for table in alike):
        # Side by side, the factors give the sum of their covariances.
        factors = [table[["spread_slopes", "spread_rest"]] for table in alike]
        pooled = pooled.assign(xr.concat(factors, "spread_axis") / np.sqrt(len(alike)))
    held = pd.DataFrame([table.attrs.get("held", {}) for table in profiles], dtype=float).mean()
    values = {name: None if np.isnan(value) else float(value) for name, value in held.items()}
    return pooled.assign_attrs(levels=first.attrs["levels"], held=values)


def _from_profile(record: Record, by: str | None, levels: Any) -> tuple[list[Any], Means]:
    what = "subjects' covariates to standardise over. Fit it again, and store it whole"
    if record.sites and record.tables.get(profile_name(record, by)) is None:
        raise ModelError(
            f"The sites' sums do not give means by {by or 'time'}. They do so for a category, and "
            "for a number that enters the formula as a line, unless time is a term. Use "
            "fit.contrast or fit.predict."
        )
    table = record.tables.need(profile_name(record, by), what)
    known, grid = list(table.attrs["levels"]), table["time"].values
    _check_kinds(by, levels or (), known)
    if unknown := [level for level in levels or () if level not in known]:
        raise ModelError(
            f"This fit has means only at {listing(known, 20)}, not {listing(unknown)}."
        )
    table = table.isel(level=[known.index(level) for level in levels or known])
    curves = OutcomeCurves(record.only, record.parameters).curves
    stepped = _is_stepped(record)
    slopes, rest = (
        make_interp_spline(
            grid, table[name].values, 3 if len(grid) > 2 and not stepped else 1, axis=1
        )
        for name in ("slopes", "rest")
    )

    def means(times: Array) -> tuple[Array, Array]:
        return np.sum(slopes(times) * curves.at(times).T, axis=2) + rest(times), slopes(times)

    return list(levels or known), Means(means, lambda times: _spread_at(record, table, times))


def standardised(
    record: Record,
    by: Any,
    levels: Sequence[Any] | None,
    evaluate: bool,
    also: Mapping[str, Any] = {},
) -> tuple[str | None, list[Any], Means]:
    """The column, its levels and their means. Unless `evaluate`, the formula is not run."""
    if by is not None:
        by = find_column(str(by), columns_of(record), "of the outcome formula")
    if levels is not None:
        levels = [*map(plain_level, [levels] if np.ndim(levels) == 0 else levels)]
        if by is None or not levels or len(set(levels)) < len(levels):
            raise ModelError("levels must be different values of the column that by names.")
    subjects = f"covariates_{record.only.key}" + ("_pooled" if record.pooled > 1 else "")
    if not also and (not evaluate or record.tables.get(subjects) is None):
        return by, *_from_profile(record, by, levels)
    found = _Predictions(record, by, levels, also)
    return by, found.levels, Means(found.means, lambda t: _spread_at(record, found.spread(), t))
