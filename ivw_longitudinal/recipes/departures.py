"""How a fit would move if visits, or dropout, also depended on the current outcome."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._utils.links import Link
from .._utils.parallel import single_threaded
from ..data.visit_data import VisitData
from ..errors import ModelError, collect_warnings
from ..fit import Fit
from ..formulas.design import Design
from ..formulas.recent import Tilting
from ..model import Model
from ..numerics import Array
from ..numerics.spline_rows import SplineRows
from ..outcome.projection import Projection
from ..parts.weighted import Factor
from ..report.headline import headline
from ..results.curves import OutcomeCurves
from ..results.groups import changing_treatment, grouping_column, plain_level, subject_groups
from ..results.record import Parameters, Record
from ..results.standardising import columns_of, profile, profile_name
from .reuse import Fitted
from .sensitivity import strongest_term

VISITS, DROPOUT = "visits", "dropout"
_PHIS = np.linspace(-0.7, 0.7, 5)  # per standard deviation: from half the rate to twice
_MOST_CROSSED = 5  # groups, in a Dataset of every combination


@dataclass(frozen=True, eq=False)
class Departures:
    """A fit, with the change in its coefficients under each group's own tilt.

    If the rate of visits is multiplied by exp(φ Y), the values of those at risk are those seen at
    visits, given the same history, tilted by exp(-φ Y) (Smith and others 2024). That moves the
    weighted means by a known amount, whichever estimator then corrects for the history. The groups'
    changes add up.

    For each process, `shifts` is (group, phi, term, basis), and `sums` has the sum of the tilted
    weights and of their squares, (group, phi, 2).
    """

    record: Record
    by: str | None
    levels: list[str]
    phis: Array
    shifts: dict[str, Array]
    sums: dict[str, Array]
    attrs: dict[str, Any]
    factors: tuple[Factor, ...]  # of the tilted weights, which a reported fit may not use

    @classmethod
    def of(
        cls, fit: Fit, weighted: Fit | None, model: Model | None, design: Design, data: VisitData
    ) -> Departures:
        """For a `fit`, from the `weighted` fit and its `model`, if there is one."""
        record, sd, strongest, phis = fit._record, float(design.y.std()), "", _PHIS
        if not sd > 0:
            raise ModelError(f"{design.name} never varies, so visits cannot depend on it.")
        weight = (
            np.ones(len(design.y))
            if weighted is None
            else weighted.weights["weight"].values[design.rows]
        )
        if model is not None and isinstance(model.visits, Fitted):
            strongest = strongest_term(model.visits.weighting, data)[0]
        if (by := grouping_column(record)) and by == changing_treatment(record):
            codes, values = pd.factorize(data.frame[by].iloc[design.rows], sort=True)
            group, levels = codes, [str(plain_level(level)) for level in values]
        else:
            codes, levels = subject_groups(record, by)
            group = codes[design.subject]
        parts = (getattr(model, slot, None) for slot in ("censoring", "death"))
        leaving = [p.weighting for p in parts if isinstance(p, Fitted) and p.weighting.tilt]
        with single_threaded(), collect_warnings():
            moves = _Moves(record, design, weight, ~data.is_baseline[design.rows], group)

            def of_dropout(phi: float) -> Array:
                ratios = (
                    w.tilt(design.expression, phi).values / w.values for w in leaving if w.tilt
                )
                return np.prod([*ratios], axis=0)[design.rows]

            factors = {VISITS: lambda phi: moves.tilting.factors(-phi)}
            factors |= {DROPOUT: of_dropout} if leaving else {}
            found = {
                process: zip(
                    *(moves.under(factor(phi / sd) if phi else 1.0) for phi in phis), strict=True
                )
                for process, factor in factors.items()
            }
            both = {
                process: [np.stack(part, 1) for part in pair] for process, pair in found.items()
            }
        shifts, sums = ({process: pair[k] for process, pair in both.items()} for k in (0, 1))
        attrs = {"current": design.name, "sd": sd, "strongest_term": strongest}
        attrs["surprise_sd"] = float(moves.tilting.surprise.std())
        return cls(record, by, levels, phis, shifts, sums, attrs, (weighted or fit)._record.factors)

    def with_joint(self, joint: Fit, phi: float, reported: bool) -> Departures:
        """With a joint model's dependence on the true value, as the phi that would match it.

        Here it is the measured value that is tilted, and its noise brings nobody in.
        """
        plain = joint._record.only.link == Link()  # or else its phi is on another scale
        noise = plain * float(joint.outcome_model["noise_sd"]) / self.attrs["surprise_sd"]
        found = {"joint_phi": phi * max(1 - noise**2, 0.1), "joint_reported": int(reported)}
        return replace(self, attrs=self.attrs | found) if noise else self

    def _moved(self, shift: Array) -> Record:
        own = self.record.parameters
        record = replace(self.record, parameters=Parameters(own.estimate + shift.ravel(), own.grid))
        if record.only.link == Link():
            return record
        columns = None, *columns_of(record)  # a profile is linear about its own curves
        return record.with_tables(
            **{profile_name(record, c): partial(profile, record, c) for c in columns}
        )

    def changes(self, process: str, quantities: Callable[[Record], Array]) -> Array:
        """The change in some quantities under each group's tilt, (group, phi, quantity)."""
        with collect_warnings():
            before = quantities(self.record)
            return np.array(
                [
                    [quantities(self._moved(s)) - before if s.any() else 0 * before for s in shifts]
                    for shifts in self.shifts[process]
                ]
            )

    def _crossed(self, changes: Array, dims: tuple[str, ...]) -> xr.DataArray:
        """The sum of the groups' changes, for every combination of their values of phi."""
        if self.by is None or len(self.levels) > _MOST_CROSSED:
            return xr.DataArray(changes.sum(axis=0), {"phi": self.phis}, ("phi", *dims))
        kept = slice(None, None, 1 if len(self.levels) <= 3 else 2)
        parts = [
            xr.DataArray(change[kept], {f"phi_{v}": self.phis[kept]}, (f"phi_{v}", *dims))
            for v, change in zip(self.levels, changes, strict=True)
        ]
        return sum(parts[1:], parts[0]).transpose(..., *dims)

    def dataset(self, process: str) -> xr.Dataset:
        """As from `sensitivity`, with the means and effects too."""
        record, fit, shifts = self.record, Fit(self.record), self.shifts[process]
        space, window = OutcomeCurves(record.only, record.parameters).space, fit.supported_span
        nodes, widths = space.quadrature(*window)
        curves = fit.coefficients
        over_time = shifts @ space.dense(curves["time"].values).T
        found = _shifted(curves, self._crossed(over_time, ("term", "time")), "")
        averages = shifts @ (widths @ space.dense(nodes)) / widths.sum()
        found |= _shifted(fit.average(*window), self._crossed(averages, ("term",)), "average")
        found |= self._headline(process)
        sums = self._crossed(self.sums[process], ("power",))
        result = xr.Dataset(found).assign_coords(effective_size=sums[..., 0] ** 2 / sums[..., 1])
        if shared := "phi" in result.dims:
            per_unit = result["phi"] / self.attrs["sd"]
            result = result.assign_coords(phi_per_sd=result["phi"], phi_per_unit=per_unit)
        about: dict[str, Any] = {
            "per": "standard deviation",
            "by": "" if shared else self.by,
            "process": process,
        }
        about |= {"start": window[0], "stop": window[1], "supported": [*window]}
        return result.assign_attrs(curves.attrs | self.attrs | about)

    def _headline(self, process: str) -> dict[str, xr.DataArray]:
        def estimates(record: Record) -> Array:
            pair = filter(None, headline(record, self.by, window=True))
            return np.concatenate([np.ravel(part["estimate"]) for part in pair])

        try:
            changes = self.changes(process, estimates)
        except ModelError:  # a formula that takes no new rows has no means
            return {}
        with collect_warnings():
            means, effect = headline(self.record, self.by, window=True)
        means = means.expand_dims(level=["all"]) if self.by is None else means
        means, count = means.rename({means["estimate"].dims[0]: "level"}), means["estimate"].size
        found = _shifted(means, self._crossed(changes[..., :count], ("level",)), "mean")
        if effect is not None:
            found |= _shifted(effect, self._crossed(changes[..., count:], ("contrast",)), "effect")
        return found


def _shifted(result: xr.Dataset, change: xr.DataArray, name: str) -> dict[str, xr.DataArray]:
    """Some estimates and their limits, moved. The errors stay as they are."""
    return {
        str(key) if not name else name if key == "estimate" else f"{name}_{key}": (
            change * (key != "se") + values
        )
        for key, values in result.items()
    }


class _Moves:
    """The change in the curves when the visits' weights are multiplied by some factors."""

    def __init__(self, record: Record, design: Design, weight: Array, later: Array, group: Array):
        curves = OutcomeCurves(record.only, record.parameters).curves
        self.link, self.weight, self.group = record.only.link, weight, group
        self.count, self.time = int(group.max()) + 1, design.time
        self.tilting = Tilting(
            design.subject, design.time, design.y, design.x, weight * later, self.group
        )
        plain = self.link == Link()  # then residuals serve, and are less noisy
        self.y = design.y - (curves.predict(design.x, design.time) + design.offset if plain else 0)
        rows = SplineRows(curves.space, design.time, design.subject, design.n_subjects)
        design = replace(design, spec=copy.copy(design.spec))
        design.spec.varying = np.array(record.only.varying)  # a model may hold a term constant
        self.projection = Projection(design, rows, design.x, weight)

    def _means(self, values: Array, weight: Array) -> Array:
        used, period = self.tilting.used, self.tilting.period
        return np.bincount(period, (weight * values)[used]) / np.bincount(period, weight[used])

    def under(self, factors: Array | float) -> tuple[Array, Array]:
        """For each group, the change in the coefficients and the sums of the weights."""
        tilted, used = self.weight * factors, self.tilting.used
        before, after = (self._means(self.y, weight) for weight in (self.weight, tilted))
        with np.errstate(all="ignore"):
            change = np.nan_to_num(
                self.link.forward(after) - self.link.forward(before), posinf=0, neginf=0
            )
        middle, shifts = self._means(self.time, self.weight), []
        owner = pd.Series(self.group[used]).groupby(self.tilting.period).first().to_numpy()
        for k in range(self.count):
            values, rows = np.zeros(len(used)), used & (self.group == k)
            if rows.any():
                values[rows] = np.interp(self.time[rows], middle[owner == k], change[owner == k])
            shifts.append(self.projection.curves(values))
        sums = [np.bincount(self.group, tilted**power, self.count) for power in (1, 2)]
        return np.array(shifts), np.transpose(sums)
