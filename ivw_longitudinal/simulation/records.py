"""Ways of coming to a clinic, simulated day by day for three years."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from ..numerics import Array
from .designs import PATTERNS, Records
from .features import DAYS, Drug, Exits, Stays, Urgent, table

# The patterns in which visits do not follow today's value.
DESIGNS = tuple(pattern for pattern in PATTERNS if pattern != "current")
_LEVEL, _SLOPE, _STATE, _NOISE, _SITE = 0.7, 0.4, 0.5, 0.4, 0.3  # standard deviations
_MEMORY = 120  # of the state, in days
_FLARE_EVERY, _FLARE_LASTS, _FLARE_RAISES = 300, 40, 1.0
FLARE_SHARE = _FLARE_LASTS / (_FLARE_EVERY + _FLARE_LASTS)
_SITES = 30
_CURRENT = 0.7  # the log rate ratio of visits per unit of today's latent value
TRAITS = 5  # a subject's level, slope and first state, and their allowances of death and dropout


def usual_curves(day: Array) -> Array:
    """The control arm's mean, and the effect of treatment."""
    return np.array([0.4 * np.sin(np.pi * day / DAYS), -0.5 * (1 - np.exp(-day / 250))])


def _next_booking(pattern: str, y: Array, strength: float, rng: np.random.Generator) -> Array:
    """The days until the next visit, which is kept roughly."""
    if pattern == "booked":
        planned = 70 * np.exp(-0.5 * strength * y)
    else:
        planned = np.array([180, 90, 30])[np.digitize(strength * y, [-0.5, 0.5])]
    return np.maximum(np.round(planned * rng.lognormal(0, 0.25, len(y))), 1)


class Tables(NamedTuple):
    """A cohort's records. Those that its design lacks are None."""

    visits: pd.DataFrame
    subjects: pd.DataFrame
    flares: pd.DataFrame | None
    stays: pd.DataFrame | None
    drug_changes: pd.DataFrame | None


class Clinic:
    """A cohort that lives through its follow-up a day at a time.

    y is the arm's mean, a random level and slope, a stationary AR(1) state, whatever the features
    add, and noise. Everyone is simulated to the last day, and `tables` cuts each record at its end,
    so the same run shows what would have happened had nobody dropped out.

    A seed must keep giving the same cohort, so only a feature may draw further random numbers.

    Parameters
    ----------
    design : Records
        The pattern of visits and the features.
    n : int
        The number of subjects.
    curves : array
        The control arm's mean and the effect of treatment, on each day.
    strength : float
        How strongly visits depend on the outcome.
    rng : Generator
        For the random numbers.
    traits : array, optional
        Uniform numbers, (`TRAITS`, n), for a cohort that stands for the whole population. Each
        subject then has a site of their own.
    """

    def __init__(
        self,
        design: Records,
        n: int,
        curves: Array,
        strength: float,
        rng: np.random.Generator,
        traits: Array | None = None,
    ):
        self.design, self.n, self.curves, self.strength, self.rng = design, n, curves, strength, rng
        pattern, sites = design.pattern, _SITES if traits is None else n
        self.site, self.arm = np.arange(n) % sites, np.arange(n) % 2
        normal = rng.standard_normal((3, n)) if traits is None else ndtri(traits[:3])
        self.level, self.slope, self.state = normal * [[_LEVEL], [_SLOPE], [_STATE]]
        self.fixed = np.log(1 / (40 if pattern == "ordered" else 70)) + 0.2 * self.arm
        if pattern in ("frailty", "combined"):
            self.fixed += strength * 0.6 * self.level / _LEVEL
        if pattern == "sites":
            self.level += _SITE * rng.standard_normal(sites)[self.site]
        self.flare = (rng.random(n) < FLARE_SHARE) & (pattern == "flares")
        self.flares: list[tuple[Array, ...]] = [(np.arange(n), np.full(n, -1), self.flare)]
        self.visits: list[tuple[Array, ...]] = []
        # Today's latent value, and the part of it that is the subject's own and has mean zero.
        self.latent, self.own, self.last, self.due = np.zeros((4, n))
        self.urgent = self.exits = None
        if design.urgent:
            for_no_reason = np.flatnonzero(self.arm * (design.urgent == "urgent_in_controls"))
            self.urgent = Urgent(pattern, for_no_reason, strength)
        if design.mortal:
            allowances = -np.log1p(-(rng.random((2, n)) if traits is None else traits[3:]))
            self.exits = Exits(design.terminal, design.deaths, allowances, rng)
        self.stays = Stays(self.arm, rng) if design.stays else None
        self.drug = Drug(design.drug, n, rng) if design.drug else None

    def days(self) -> Iterator[int]:
        """Live through follow-up, and pause after each day's visits."""
        keep = np.exp(-1 / _MEMORY)
        for day in range(DAYS + 1):
            added = self._set_latent(day)
            if self.exits is not None and day:
                self.exits.run(day, self.latent, self.last)
            self._see(day, added)
            yield day
            self.state *= keep
            self.state += _STATE * np.sqrt(1 - keep**2) * self.rng.standard_normal(self.n)

    def _set_latent(self, day: int) -> Array:
        """Work out today's latent values, and give what the features add to them."""
        self.own = self.level + self.state + self.slope * (2 * day / DAYS - 1)
        if self.design.pattern == "flares":
            self.own += _FLARE_RAISES * (self.flare - FLARE_SHARE)
        added = np.zeros(self.n) if self.drug is None else self.drug.effect(day)
        if self.exits is not None and self.exits.terminal:
            who, progress = self.exits.decline(day)
            added[who] += Exits.RAISE * progress
        self.latent = self.own + added
        self.latent += self.curves[0, day]
        self.latent[1::2] += self.curves[1, day]
        if self.stays is not None and day:
            self.stays.admit(day, self.latent)
            added[self.stays.inside] += Stays.RAISE
            self.latent[self.stays.inside] += Stays.RAISE
        return added

    def _routine(self, day: int) -> Array:
        """Whether the pattern brings each subject in today."""
        pattern = self.design.pattern
        if pattern in ("booked", "threshold") or not day:
            return self.due == day
        if pattern == "current":
            drive = _CURRENT * self.latent
        else:
            drive = {"frailty": 0.0, "ordered": 0.25}.get(pattern, 0.5) * self.last
            if pattern == "flares":
                drive += 1.4 * self.flare
        return self.rng.random(self.n) < np.exp(self.fixed + self.strength * drive)

    def _unscheduled(self, day: int) -> Array:
        """Whether each subject comes today because of how they are."""
        comes = np.zeros(self.n, dtype=bool)
        if self.urgent is not None and day:
            variance = _LEVEL**2 + _STATE**2 + (_SLOPE * (2 * day / DAYS - 1)) ** 2
            chance = self.urgent.chance(self.latent, self.curves[0, day], variance)
            comes = self.rng.random(self.n) < chance
        if self.exits is not None and self.exits.terminal:
            who, progress = self.exits.decline(day)
            comes[who] |= self.rng.random(len(who)) < Exits.VISIT_RATE * progress
        if self.stays is not None:
            comes[self.stays.inside] = False
        return comes

    def _see(self, day: int, added: Array) -> None:
        """Hold today's visits, one at most for each subject."""
        pattern, rng = self.design.pattern, self.rng
        routine, unscheduled = self._routine(day), self._unscheduled(day)
        for_cause = unscheduled.copy()
        if self.stays is not None:
            for_cause[self.stays.tested(day)] = True
        who = np.flatnonzero(routine | for_cause)
        routine = routine[who]
        # Not from `latent`, whose other order of addition would change a seed's last digits.
        y = self.curves[0, day] + self.curves[1, day] * self.arm[who] + self.level[who]
        y += self.state[who]
        y += self.slope[who] * (2 * day / DAYS - 1) + _NOISE * rng.standard_normal(len(who))
        y += added[who]
        if pattern == "flares":
            y += _FLARE_RAISES * (self.flare[who] - FLARE_SHARE)
            self._move_flares(day)
        if pattern == "ordered" and day:
            skipped = rng.random(len(who)) > expit(0.8 * self.strength * self.last[who])
            y[skipped & ~for_cause[who]] = np.nan
        if pattern in ("booked", "threshold"):  # other visits leave the appointment as it is
            self.due[who[routine]] = day + _next_booking(pattern, y[routine], self.strength, rng)
        self.last[who] = np.where(np.isnan(y), self.last[who], y)
        on_drug = np.zeros(len(who), dtype=bool) if self.drug is None else self.drug.on[who]
        # A routine visit stays routine however ill the subject is, so it says nothing of today.
        self.visits.append((who, np.full(len(who), day), y, unscheduled[who] & ~routine, on_drug))
        if self.drug is not None:
            self.drug.review(day, who, y)

    def _move_flares(self, day: int) -> None:
        changes = self.rng.random(self.n) < np.where(self.flare, 1 / _FLARE_LASTS, 1 / _FLARE_EVERY)
        self.flare = self.flare ^ changes
        who = np.flatnonzero(changes)
        self.flares.append((who, np.full(len(who), day), self.flare[who]))

    def tables(self) -> Tables:
        """Live through follow-up, and give what is on record up to each subject's end."""
        for _ in self.days():
            pass
        subjects = pd.DataFrame({"id": np.arange(self.n), "arm": self.arm, "end": DAYS})
        if self.design.pattern == "sites":
            subjects["site"] = self.site
        if self.exits is not None:
            subjects["end"], subjects["status"] = (
                np.minimum(self.exits.end, DAYS),
                self.exits.status,
            )
        end = subjects["end"].to_numpy()

        def recorded(parts: list[tuple[Array, ...]], *names: str) -> pd.DataFrame:
            frame = table(parts, *names)
            return frame[frame[names[0]] <= end[frame["id"]]].reset_index(drop=True)

        visits = recorded(self.visits, "time", "y", "urgent", "drug")
        for name in ("urgent", "drug"):
            column = visits.pop(name)
            if getattr(self.design, name):
                visits[name] = column.astype(int)
        flares = stays = changes = None
        if self.design.pattern == "flares":
            flares = recorded(self.flares, "time", "flare").astype(int)
        if self.stays is not None:
            stays = recorded(self.stays.rows, "admitted", "discharged")
            stays["discharged"] = np.minimum(stays["discharged"], end[stays["id"]])
        if self.drug is not None:
            changes = recorded(self.drug.rows, "time", "drug")
        return Tables(visits, subjects, flares, stays, changes)
