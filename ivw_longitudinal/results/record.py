"""All that a fit knows: plain values and Datasets, and nothing of its components."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from .._utils.links import Link
from .._utils.parallel import single_threaded
from ..errors import ModelError, listing
from ..numerics import Array
from ..parts.declaration import POPULATIONS
from ..parts.weighted import Factor
from ..protocols import Curves, Declaration

# A Dataset, or a function that makes it when it is first needed.
Table = xr.Dataset | Callable[[], xr.Dataset | None] | None


class Tables:
    """A fit's Datasets by name."""

    def __init__(self, tables: Mapping[str, Table]):
        self._tables = dict(tables)
        self._memos: dict[Any, Any] = {}

    def memo(self, key: Any, work: Callable[[], Any]) -> Any:
        """A result that is worked out once, and is not stored."""
        if key not in self._memos:
            self._memos[key] = work()
        return self._memos[key]

    def get(self, name: str) -> xr.Dataset | None:
        """A table, or None if the fit has none of that name."""
        table = self._tables.get(name)
        if callable(table):
            with single_threaded():
                table = self._tables[name] = table()
        return table

    def need(self, name: str, what: str) -> xr.Dataset:
        """A table that must be there."""
        table = self.get(name)
        if table is None:
            private = " It was stored without subject-level data." if self.get("counts") else ""
            if self.get("sites") is not None:
                what, private = what.partition(":")[0], " It was combined from the sites' sums."
            raise ModelError(f"This fit has no {what}.{private}")
        return table

    def every(self) -> dict[str, xr.Dataset]:
        """All the tables."""
        tables = {name: self.get(name) for name in list(self._tables)}
        return {name: table for name, table in tables.items() if table is not None}

    def replace(self, **tables: Table) -> Tables:
        """A copy with some tables changed."""
        return Tables({**self._tables, **tables})

    def changed(self, change: Callable[[xr.Dataset], xr.Dataset]) -> Tables:
        """A copy in which each table goes through a function when it is first needed."""

        def get(name: str) -> xr.Dataset | None:
            return None if (table := self.get(name)) is None else change(table)

        return Tables({name: partial(get, name) for name in self._tables})

    def preferring(self, suffix: str) -> Tables:
        """A copy in which each table with a suffix takes the place of the one without."""
        own = {
            n.removesuffix(suffix): partial(self.get, n) for n in self._tables if n.endswith(suffix)
        }
        return self.replace(**own)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tables, (self.every(),)


@dataclass(frozen=True)
class Cohort:
    """The data that were fitted."""

    id: str
    time: str
    time_label: str
    span: tuple[float, float]
    subjects: int
    visits: int
    baseline_visits: int
    left_out: dict[str, int]
    notes: tuple[str, ...]
    clusters: int | None = None
    rows_read: int | None = None
    subjects_read: int | None = None
    labels: dict[str, str] = field(default_factory=dict)  # a file's own names for its columns


@dataclass(frozen=True)
class Settings:
    """What is needed to redo the fit, as text."""

    data: dict[str, str]
    model: dict[str, str]
    seed: int
    ci_prob: float
    versions: dict[str, str]


@dataclass(frozen=True)
class Components:
    """The functions that make subjects' own curves, and the noise about them."""

    coefficients: tuple[tuple[float, ...], ...]
    breaks: tuple[float, ...]
    order: int
    noise_variance: float

    @property
    def curves(self) -> Curves:
        """The functions."""
        return Curves(np.array(self.coefficients), np.array(self.breaks), self.order)


@dataclass(frozen=True)
class Outcome:
    """One outcome's model. Its tables end in `key`, and its parameters begin at `start`."""

    key: int
    start: int
    name: str
    expression: str
    terms: tuple[str, ...]
    varying: tuple[bool, ...]
    breaks: tuple[float, ...]
    order: int
    link: Link
    formula: dict[str, Any]
    visits: int
    left_out: dict[str, int]
    components: Components | None
    declaration: Declaration = field(default_factory=Declaration)
    term_columns: tuple[tuple[str, ...], ...] = ()  # the data's columns that each term uses

    @property
    def measured(self) -> str:
        """What was measured: the name, less the centile that tells several of them apart."""
        return self.name.removeprefix(f"{self.declaration.estimates} of ")


@dataclass(frozen=True, eq=False)
class Parameters:
    """All outcomes' spline coefficients as one vector, with their uncertainty.

    Intervals use the sum of the two covariances, and the draws spread as widely.
    """

    estimate: Array
    grid: Array
    sampling_covariance: Array | None = None
    bias_covariance: Array | None = None
    draws: Array | None = None
    # As in FittedOutcome: reference contrasts with their degrees of freedom, and the matrix that
    # undoes the smoothing.
    references: Array | None = None
    reference_df: Array | None = None
    unsmoothing: Array | None = None

    @cached_property
    def covariance(self) -> Array | None:
        """The sampling covariance, plus any allowance for smoothing bias."""
        if self.sampling_covariance is None or self.bias_covariance is None:
            return self.sampling_covariance
        return self.sampling_covariance + self.bias_covariance


@dataclass(frozen=True, eq=False)
class Record:
    """A fit. Every result is a function of this.

    A field added here or above needs a default, so that stored fits without it still open.
    """

    cohort: Cohort
    settings: Settings
    outcomes: tuple[Outcome, ...]
    factors: tuple[Factor, ...]
    weighted: bool
    draws: str | None  # their kind
    warnings: tuple[str, ...]
    parameters: Parameters
    tables: Tables
    pooled: int = 1  # the number of imputed data sets
    weight_parts: tuple[Declaration, ...] = ()  # of the factors, and then of the steps
    uncertainty: Declaration | None = None
    phi: float = 0.0  # as in Weighting
    asked: str | None = None  # the model's `among`
    sites: int = 0  # the number of parts whose sums were combined

    def with_tables(self, **tables: Table) -> Record:
        """A copy with some tables changed."""
        return replace(self, tables=self.tables.replace(**tables))

    @property
    def terms(self) -> list[str]:
        """The labels of the curves."""
        return list(self.outcomes[0].terms)

    @property
    def names(self) -> list[str]:
        """The labels of the outcomes."""
        return [outcome.name for outcome in self.outcomes]

    @property
    def only(self) -> Outcome:
        """The one outcome."""
        if len(self.outcomes) > 1:
            raise ModelError(f"Choose one outcome first, as in fit.select({self.names[0]!r}).")
        return self.outcomes[0]

    @property
    def among(self) -> str | None:
        """Whom the one outcome's curves describe, if every part says."""
        said = {part.among for part in (self.only.declaration, *self.weight_parts)}
        return None if None in said else self.asked or max(said, key=POPULATIONS.index)

    def declared(self, factor: Factor) -> Declaration:
        """What a factor's model declared; nothing, if there is no such factor."""
        pairs = zip(self.factors, self.weight_parts, strict=False)
        return next((part for own, part in pairs if own.name == factor.name), Declaration())

    @property
    def time_label(self) -> str:
        """The name of the time axis."""
        return self.cohort.time_label

    @property
    def left_out(self) -> dict[str, int]:
        """The number of rows left out, by reason."""
        counts = dict(self.cohort.left_out)
        for outcome in self.outcomes:
            suffix = f" (model of {outcome.name})" if len(self.outcomes) > 1 else ""
            counts |= {reason + suffix: n for reason, n in outcome.left_out.items()}
        return counts

    @property
    def subjects(self) -> xr.Dataset:
        """Each subject's entry and end."""
        return self.tables.need("subjects", "subjects")

    @property
    def weights(self) -> xr.Dataset:
        """Each visit's weight, with its factors and steps."""
        return self.tables.need("weights", "weights")

    @property
    def residuals(self) -> xr.Dataset:
        """The visits in the one outcome's model."""
        return self.tables.need(f"residuals_{self.only.key}", "residuals")

    def select(self, name: str) -> Record:
        """The record of one outcome."""
        if name not in self.names:
            raise ModelError(f"There is no outcome {name!r}. Choose from {listing(self.names)}.")

        if len(self.outcomes) == 1:
            return self

        def unweighted() -> xr.Dataset | None:
            curves = self.tables.get("unweighted")
            if curves is None or "outcome" not in curves.dims:
                return curves
            return curves.sel(outcome=name, drop=True)

        chosen = self.outcomes[self.names.index(name)]
        tables = self.tables.preferring(f"_of_{chosen.key}").replace(unweighted=unweighted)
        return replace(self, outcomes=(chosen,), tables=tables)
