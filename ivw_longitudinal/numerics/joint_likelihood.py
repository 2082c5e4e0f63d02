"""The likelihood of a joint model, by Gaussian variational approximation.

Each subject's posterior is taken to be normal, which gives a lower bound on the likelihood with
closed forms for every intensity (Ormerod and Wand 2012). For a Gaussian outcome alone it is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from . import Array
from .channels import Events, Evidence, Values
from .latent_course import Loading, Posterior, Site

OUTCOME = "outcome"
_MAX_SWEEPS = 60
_LONGEST_STEP = 1.5  # in a linear predictor; Newton's method overshoots on an exponential


class Parameters:
    """Named parts of one vector, each with a start and a weak normal prior about that start."""

    def __init__(self) -> None:
        self.places: dict[str, slice] = {}
        self.start = self.spread = np.zeros(0)

    def add(self, name: str, start: Array | float, spread: float) -> None:
        """Append a part."""
        values = np.atleast_1d(start)
        self.places[name] = slice(len(self.start), len(self.start) + len(values))
        self.start = np.append(self.start, values)
        self.spread = np.append(self.spread, np.full(len(values), spread))

    def number(self, theta: Array, name: str, log: bool = False) -> float:
        """A part of one value, or 0 if the model lacks it. It may be held as its `log`."""
        if name not in self.places:
            return 0.0
        value = theta[self.places[name]].item()
        return float(np.exp(np.clip(value, -20, 20))) if log else value


@dataclass(frozen=True)
class Structure:
    """What all subjects share. `line` is time in standard units, and `steps` its differences.

    `expand` takes the mean's parameters to its coefficients on `basis`, (term × basis, parameter).
    Each process has a basis for its log baseline, and a fixed part of that baseline.
    """

    parameters: Parameters
    line: Array
    basis: Array
    expand: Array
    baselines: dict[str, tuple[Array, Array]]

    @property
    def _effects(self) -> list[str]:
        return [n for n in ("level", "slope", "visits own") if n in self.parameters.places]

    def coefficients(self, theta: Array) -> Array:
        """Of the mean, (term, basis)."""
        return (self.expand @ theta[self.parameters.places["mean"]]).reshape(
            -1, self.basis.shape[1]
        )

    def rho(self, theta: Array) -> Array | None:
        """The state's correlations between successive cells."""
        memory = self.parameters.number(theta, "memory", log=True)
        return np.exp(-np.diff(self.line) / memory).clip(max=1 - 1e-7) if memory else None

    def loading(self, theta: Array, channel: str) -> Loading:
        """A channel's combination of the course."""

        def value(name: str, log: bool = False) -> float:
            return self.parameters.number(theta, name, log)

        current = 1.0 if channel == OUTCOME else value(f"{channel} current")
        level, ones = value("level", True), np.ones(len(self.line))
        columns = {
            "level": (value(f"{channel} level") + current) * level
            + current * value("tilt") * self.line,
            "slope": current * value("slope", True) * self.line,
            "visits own": value(f"{channel} own", True) * ones,
        }
        effects = np.reshape([columns[name] for name in self._effects], (-1, len(ones))).T
        return Loading(effects, current * value("state", True))

    def loading_slopes(self, theta: Array, channel: str) -> Iterator[tuple[int, Loading]]:
        """Its derivative in each parameter on which it depends."""
        names = (
            "level",
            "tilt",
            "slope",
            "state",
            *(f"{channel} {n}" for n in ("level", "current", "own")),
        )
        for place in (
            self.parameters.places[n].start for n in names if n in self.parameters.places
        ):
            step = 1e-5 * (np.arange(len(theta)) == place)
            above, below = self.loading(theta + step, channel), self.loading(theta - step, channel)
            yield (
                place,
                Loading((above.effects - below.effects) / 2e-5, (above.state - below.state) / 2e-5),
            )


class Solved(NamedTuple):
    """A block's bound and its subjects' scores; and its course and evidence in each channel."""

    value: float
    scores: Array
    fixed: Array  # the outcome's fixed part in each cell
    at_values: Array  # and at each value
    moments: dict[str, tuple[Array, Array]]
    evidence: dict[str, Evidence]
    noise: float  # the SD of a Gaussian outcome about its course


@dataclass
class Block:
    """Some subjects, few enough for their arrays to stay in the cache.

    `x` has their terms, (subject, term) or (cell, subject, term). `predictors` are recorded events
    that shift the outcome, at its values and in each cell. The `moments` are where the next
    search for their posteriors starts.
    """

    structure: Structure
    subjects: Array
    x: Array
    channels: dict[str, Values | Events]
    predictors: tuple[Array, Array]
    moments: dict[str, tuple[Array, Array]] = field(default_factory=dict)

    def solve(self, theta: Array, tolerance: float) -> Solved:
        """Find each posterior, and the bound's derivatives there."""
        model, places = self.structure, self.structure.parameters.places
        coefficients, rho = model.coefficients(theta), model.rho(theta)
        curves = model.basis @ coefficients.T
        fixed = curves @ self.x.T if self.x.ndim == 2 else np.einsum("kt,knt->kn", curves, self.x)
        parts, constant = {name: self._fixed(theta, name, fixed) for name in self.channels}, 0.0
        loadings = {name: model.loading(theta, name) for name in self.channels}
        posterior, found, evidence, divergence = self._posterior(parts, loadings, rho, tolerance)
        scores, by_fixed = np.zeros((len(self.subjects), len(theta))), np.zeros_like(fixed)
        for name, channel in self.channels.items():
            (mean, variance, shared), (_, slope, precision) = found[name], evidence[name]
            by_effects = slope * posterior.effects[:, None] - precision * shared
            by_state = (
                0
                if rho is None
                else np.sum(
                    slope * posterior.state
                    - precision * posterior.with_state(loadings[name], shared),
                    axis=0,
                )
            )
            for place, (a, g) in model.loading_slopes(theta, name):
                scores[:, place] += a.T.ravel() @ by_effects.reshape(-1, len(scores)) + g * by_state
            if isinstance(channel, Values):
                by_coefficients, by_noise = channel.scores(
                    parts[name][0], parts[name][1], mean, variance
                )
                flat = by_coefficients.reshape(len(scores), -1)
                own = flat @ model.expand if name == OUTCOME else flat
                scores[:, places["mean" if name == OUTCOME else f"{name} terms"]] += own
                if name == OUTCOME and self.predictors[0].size:
                    slopes = channel.rows(parts[name][0], parts[name][1], mean, variance)[1]
                    sums = [
                        np.bincount(channel.subject, slopes * x, len(scores))
                        for x in self.predictors[0].T
                    ]
                    scores[:, places["predictors"]] = np.transpose(sums)
                if f"{name} noise" in places:
                    scores[:, places[f"{name} noise"]] = by_noise[:, None]
                continue
            scores[:, places[f"{name} terms"]] = channel.scores(
                parts[name][2], parts[name][1], precision
            )
            scores[:, places[f"{name} baseline"]] = slope.T @ model.baselines[name][0]
            constant += channel.event @ channel.x @ theta[places[f"{name} terms"]]
            if f"{name} current" in places:
                scores[:, places[f"{name} current"].start] += np.einsum("kn,kn->n", slope, fixed)
                by_fixed += theta[places[f"{name} current"]] * slope
        if self.x.ndim == 2:
            through = self.x[:, :, None] * (by_fixed.T @ model.basis)[:, None]
        else:
            through = np.einsum("kn,knt,kb->ntb", by_fixed, self.x, model.basis, optimize=True)
        scores[:, places["mean"]] += through.reshape(len(scores), -1) @ model.expand
        if rho is not None:
            scores[:, places["memory"].start] = (
                -rho * np.log(rho + 1e-300) @ posterior.persistence_scores(rho)
            )
        value = constant + sum(part.value.sum() for part in evidence.values()) - divergence
        return Solved(
            float(value),
            scores,
            fixed + self.predictors[1] @ theta[places["predictors"]]
            if self.predictors[0].size
            else fixed,
            parts[OUTCOME][0],
            {name: part[:2] for name, part in found.items()},
            evidence,
            parts[OUTCOME][1],
        )

    def _fixed(self, theta: Array, name: str, current: Array) -> tuple[Any, ...]:
        """The first arguments of a channel's `evidence`; and for events, the intervals' risks."""
        model, channel, known = self.structure, self.channels[name], self.structure.parameters
        if isinstance(channel, Values):
            own = (
                model.coefficients(theta)
                if name == OUTCOME
                else theta[known.places[f"{name} terms"], None]
            )
            shift = self.predictors[0] @ theta[known.places["predictors"]] if name == OUTCOME else 0
            return channel.fixed(own) + shift, known.number(theta, f"{name} noise", log=True)
        basis, offset = model.baselines[name]
        baseline = (offset + basis @ theta[known.places[f"{name} baseline"]])[:, None]
        risk, exposure = channel.risk(theta[known.places[f"{name} terms"]])
        return baseline + known.number(theta, f"{name} current") * current, exposure, risk

    def _posterior(
        self,
        parts: dict[str, tuple[Any, ...]],
        loadings: dict[str, Loading],
        rho: Array | None,
        tolerance: float,
    ) -> tuple[Posterior, dict[str, tuple[Array, Array, Array]], dict[str, Evidence], float]:
        """Newton's method for the means, with a fixed-point iteration for the variances."""

        def evidence_at(name: str, at: tuple[Array, ...]) -> Evidence:
            return self.channels[name].evidence(parts[name][0], parts[name][1], at[0], at[1])

        zero = np.zeros((len(self.structure.line), len(self.subjects)))
        moments = self.moments or dict.fromkeys(self.channels, (zero, zero))
        # Exact Gaussian values give the same site wherever the posterior is.
        curved = [
            n
            for n, c in self.channels.items()
            if isinstance(c, Events) or c.family != "gaussian" or c.beyond.any()
        ]
        sites: dict[str, Site] = {}
        pace, before = np.ones(len(self.subjects)), np.full(len(self.subjects), np.inf)
        for sweep in range(_MAX_SWEEPS):
            for name in curved if sweep else self.channels:
                _, slope, precision = evidence_at(name, moments[name])
                sites[name] = Site(precision, slope + precision * moments[name][0])
            posterior = Posterior.of([*loadings.values()], [*sites.values()], rho)
            found = {name: posterior.moments(loadings[name]) for name in curved}
            change = np.zeros(len(pace))
            for name in curved:
                moved = abs(found[name][0] - moments[name][0]) + abs(
                    found[name][1] - moments[name][1]
                )
                change = np.maximum(change, (moved * (sites[name].precision > 0)).max(axis=0))
            if not np.sqrt(np.mean(change**2)) > tolerance:
                break
            pace = np.where(
                change > 0.7 * before, np.maximum(pace * 0.6, 0.1), np.minimum(pace * 1.2, 1)
            )
            step, before = pace * _LONGEST_STEP / np.maximum(change, _LONGEST_STEP), change
            moments = moments | {
                name: tuple(
                    old + step * (new - old)
                    for old, new in zip(moments[name], found[name], strict=False)
                )  # type: ignore[misc]
                for name in curved
            }
        found |= {
            name: posterior.moments(loadings[name]) for name in self.channels if name not in curved
        }
        evidence = {name: evidence_at(name, found[name]) for name in self.channels}
        divergence = posterior.log_determinant.sum()
        for name, (precision, linear) in sites.items():
            mean, variance, _ = found[name]
            divergence += np.vdot(linear, mean) - np.vdot(precision, mean**2 + variance)
        return posterior, found, evidence, float(divergence / 2)
