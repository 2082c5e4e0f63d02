"""What can happen to a subject besides routine visits. Times are in days, and rates per day.

A subject's latent value is their true value that day, which a test measures with noise.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..numerics import Array

DAYS = 1095
_NEVER = np.iinfo(np.int32).max
# Days between urgent visits at a latent value of 0, so that they are a third of each pattern's.
_URGENT_EVERY = {"booked": 190, "threshold": 210, "flares": 105, "ordered": 95, "combined": 105}


def table(parts: list[tuple[Any, ...]], *names: str) -> pd.DataFrame:
    """Stack each day's rows. The first name is that of the time."""
    columns = map(np.concatenate, zip(*parts, strict=True))
    frame = pd.DataFrame(dict(zip(("id", *names), columns, strict=True)))
    return frame.sort_values(["id", names[0]], ignore_index=True)


class Urgent:
    """Unscheduled visits, at a rate that follows today's latent value."""

    LOG_RATIO = 0.9

    def __init__(self, pattern: str, for_no_reason: Array, strength: float):
        self.rate = 1 / _URGENT_EVERY.get(pattern, 150)
        self.for_no_reason, self.slope = for_no_reason, strength * self.LOG_RATIO

    def chance(self, latent: Array, control_mean: float, variance: float) -> Array:
        """Those who come for no reason do so at the controls' average rate."""
        risk = np.exp(self.slope * latent)
        risk[self.for_no_reason] = np.exp(self.slope * control_mean + self.slope**2 * variance / 2)
        return self.rate * risk


class Stays:
    """Spells in hospital, which raise the outcome and bring a test on most days."""

    RATE, LOG_RATIO, LOG_RATIO_IF_TREATED = 1 / 1100, 0.6, -0.4
    RAISE, TESTED = 1.3, 0.9

    def __init__(self, arm: Array, rng: np.random.Generator):
        self.rng, self.rate = rng, self.RATE * np.exp(self.LOG_RATIO_IF_TREATED * arm)
        self.admitted, self.discharged = np.full((2, len(arm)), -2)
        self.inside = np.zeros(0, dtype=int)
        self.rows: list[tuple[Array, ...]] = [(self.inside,) * 3]

    def admit(self, day: int, latent: Array) -> None:
        """Find who is in hospital today."""
        new = np.flatnonzero(
            self.rng.random(len(latent)) < self.rate * np.exp(self.LOG_RATIO * latent)
        )
        new = new[self.discharged[new] < day - 1]  # a day at home keeps two stays apart
        nights = np.ceil(self.rng.lognormal(np.log(4.5), 0.6, len(new))).astype(int)
        self.admitted[new], self.discharged[new] = day, day + nights
        self.rows.append((new, self.admitted[new], self.discharged[new]))
        self.inside = np.flatnonzero(self.discharged >= day)

    def tested(self, day: int) -> Array:
        """The subjects who are tested on the ward today, as all are on admission."""
        chosen = self.rng.random(len(self.inside)) < self.TESTED
        return self.inside[chosen | (self.admitted[self.inside] == day)]


class Clock:
    """An event that happens once: when a subject's cumulative hazard passes their allowance."""

    def __init__(self, rate: float, log_ratio: float, allowance: Array):
        self.log_ratio, self.left = log_ratio, allowance / rate
        self.day = np.full(len(allowance), _NEVER)

    def run(self, day: int, value: Array) -> Array:
        """Spend a day at a hazard that follows some value, and give those who have the event."""
        self.left -= np.exp(self.log_ratio * value)
        who = np.flatnonzero(self.left < 0)
        self.day[who], self.left[who] = day, np.inf
        return who


class Exits:
    """Death, with or without a decline before it, and dropout.

    Each takes effect at the close of its day, so a subject can still be seen on that day.
    """

    DEATH, DECLINE, DROPOUT = (1 / 3450, 0.8), (1 / 3000, 0.8), (1 / 4000, 0.5)  # rate, log ratio
    LASTS = 90, 270  # the shortest decline, and the longest
    RAISE, VISIT_RATE = 1.5, 1 / 7  # what a decline has added by the day of death

    def __init__(self, terminal: bool, dropout: bool, allowances: Array, rng: np.random.Generator):
        self.rng, self.terminal = rng, terminal
        self.fatal = Clock(*(self.DECLINE if terminal else self.DEATH), allowances[0])
        self.dropout = Clock(*self.DROPOUT, allowances[1]) if dropout else None
        self.death = np.full(allowances.shape[1], _NEVER)

    def run(self, day: int, latent: Array, last: Array) -> None:
        """`last` is the last value recorded before today."""
        who = self.fatal.run(day, latent)
        self.death[who] = day + (self.rng.integers(*self.LASTS, len(who)) if self.terminal else 0)
        if self.dropout is not None:
            self.dropout.run(day, last)

    def decline(self, day: int) -> tuple[Array, Array]:
        """The subjects in decline today, and how far through it they are, from 0 to 1."""
        who = np.flatnonzero((self.fatal.day < day) & (day <= self.death))
        onset = self.fatal.day[who]
        return who, (day - onset) / (self.death[who] - onset)

    @property
    def end(self) -> Array:
        """The day of death or dropout, so far as either is known yet."""
        return self.death if self.dropout is None else np.minimum(self.death, self.dropout.day)

    @property
    def status(self) -> Array:
        """0 if followed to the end, 1 for dropout and 2 for death."""
        return np.select([self.end >= DAYS, self.end == self.death], [0, 2], 1)


def drug_effect(kind: str, since_start: Array) -> Array:
    """What a drug adds to the outcome of someone who is still on it."""
    if kind == "gradual_drug":
        return -0.5 * (1 - np.exp(-since_start / 60))  # 95% of it by half a year
    return np.full(len(since_start), 0.0 if kind == "inert_drug" else -0.5)


class Drug:
    """A drug that is started, or stopped, just after a visit."""

    START, STOP = (-3.0, 1.2), (-2.2, -1.0)  # the log odds at a value of 0, and per unit
    AT_RANDOM = 0.05

    def __init__(self, kind: str, n: int, rng: np.random.Generator):
        self.kind, self.rng, self.effects = kind, rng, drug_effect(kind, np.arange(DAYS + 1.0))
        self.on, self.started = np.zeros(n, dtype=bool), np.zeros(n, dtype=int)
        self.rows: list[tuple[Array, ...]] = []

    def effect(self, day: int) -> Array:
        """What it adds to each subject's value today."""
        if self.kind != "gradual_drug":
            return self.on * self.effects[0]
        return self.on * self.effects[day - self.started]

    def review(self, day: int, who: Array, y: Array) -> None:
        """Decide on today's values. A value that is missing prompts no change."""
        start: Any = expit(self.START[0] + self.START[1] * y)
        stop = expit(self.STOP[0] + self.STOP[1] * y) if self.kind == "stopped_drug" else 0.0
        if self.kind == "random_drug":
            start = self.AT_RANDOM
        who = who[self.rng.random(len(who)) < np.where(self.on[who], stop, start)]
        self.on[who], self.started[who] = ~self.on[who], day
        self.rows.append((who, self.started[who], self.on[who].astype(int)))
