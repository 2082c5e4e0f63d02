"""What a report calls the columns, their levels and the times."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ModelError
from ..numerics import Array
from ..results.geometric import logged
from ..results.groups import plain_level
from ..results.record import Record
from ..results.support import supported_span
from .phrases import CALL, Phrases, capital, rounded

type Labels = Mapping[str, str | Mapping[Any, str] | tuple[str, Mapping[Any, str]]] | None

_IN_YEAR = {"hour": 8766.0, "day": 365.25, "week": 365.25 / 7, "month": 12.0, "year": 1.0}
_UNIT = re.compile(r"(?<![a-z])(second|minute|hour|day|week|month|year)s?(?![a-z])", re.I)
_LONG = 3  # years, past which days, weeks and months are hard to read
_CODE = re.compile(
    r"\w=|[\w\]]\(|\b(plot|ivw|fit|analysis|data|n)[._][a-z]|[`~{]|\b(Auto|Cox)[A-Z]|\bBSplines|"
    r"\b(FunctionalMixed|SharedFrailty|VaryingCoefficient|\w+Weights|\w+Bootstrap|Truncate)\b"
)
_INSTRUCTION = re.compile(r"(Write|Set|Use|Give|Try|Mark|Free)\b")
# Words of the messages themselves, which stay as they are even if a column has that name.
_ORDINARY = re.compile(
    "a|count|curve|data|effect|end|entry|event|fit|group|level|mean|outcome|period|rate|result|"
    "risk|size|subject|test|time|treatment|value|visit|weight|year"
)


def _checked(labels: Labels) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    names, levels = {}, {}
    if not isinstance(labels, Mapping | None):
        raise ModelError("labels must be a dict, such as {'bili': 'Bilirubin (mg/dL)'}.")
    for column, given in (labels or {}).items():
        for part in given if isinstance(given, tuple | list) else [given]:
            if isinstance(part, Mapping):
                levels[str(column)] = {str(plain_level(k)): str(v) for k, v in part.items()}
            elif isinstance(part, str):
                names[str(column)] = part
            else:
                raise ModelError(
                    f"The label of {column!r} must be text, a dict of its levels' names, or both, "
                    "as in ('Sex', {'f': 'Women', 'm': 'Men'})."
                )
    return names, levels


class Words:
    """Names for a fit's columns, from the user's labels or else the file's; and its clock.

    Attributes
    ----------
    per : float
        How many of the data's units of time make one of the report's.
    unit : str
        The report's unit, in the plural; empty if it is not known.
    """

    def __init__(self, record: Record, labels: Labels = None):
        given, self._levels = _checked(labels)
        self._record, self._names = record, record.cohort.labels | given
        self.own_time_label = record.time_label
        self._phrases = Phrases(self.name, self.level)
        own = given.get(record.cohort.time)
        known = (record.time_label, own, self._names.get(record.cohort.time))
        unit = next((found[1].lower() for text in known if (found := _UNIT.search(text or ""))), "")
        self._own_unit = f"{unit}s" if unit else "units of time"
        long = np.ptp(supported_span(record)) > _LONG * _IN_YEAR.get(unit, np.inf)
        self.per = _IN_YEAR[unit] if long else 1.0
        self.unit = "years" if long else f"{unit}s" if unit else ""
        self.axis = self._axis(own or record.time_label, own is not None)

    def _axis(self, text: str, given: bool) -> str:
        if not self.unit:
            return capital(text if given else self._names.get(text, text))
        if _UNIT.search(text) and (given or " since " in text):
            return capital(_UNIT.sub(self.unit, text, 1))
        return (
            f"{capital(text) if given else 'Age' if 'age' in text.lower() else 'Time'} "
            f"({self.unit})"
        )

    def label(self, column: str) -> str:
        """A column's name, with its unit."""
        return self._names.get(column, column)

    def _parts(self, column: str) -> tuple[str, str]:
        found = re.fullmatch(r"(.+?)\s+[(\[](.+)[)\]]", self._names.get(column, ""))
        return (found[1], found[2]) if found else (self.label(column), "")

    def name(self, column: str) -> str:
        """A column's name, without its unit."""
        return self._parts(column)[0]

    def level(self, column: str, level: Any) -> str:
        """A level's name."""
        text = re.sub(r"^(-?\d+)\.0$", r"\1", str(level))
        return self._levels.get(column, {}).get(text, text)

    def group(self, column: str, level: Any) -> str:
        """A name for the subjects at a level, which says of what if the level alone would not."""
        text = self.level(column, level)
        bare = len(text) < 3 or re.fullmatch(r"[-\d.]+|true|false|yes", text, re.I)
        return f"{self.name(column)} = {text}" if bare else text

    def term(self, term: str) -> str:
        """A term of any formula, in words."""
        unrecorded = re.fullmatch(r"I\(n_events\((.*) == \1\) == 0\)", term)
        text = self._phrases.of(f"{unrecorded[1]} not yet recorded" if unrecorded else term)
        return text.replace("units of time", self._own_unit)

    def outcome(self, record: Record) -> tuple[str, str]:
        """The name and unit of the one outcome, once any logarithm is undone."""
        log = logged(record.only)
        text = (log.inner if log else record.only.measured).strip("`")
        return self.term(text), self._parts(text)[1]

    def number(self, time: float) -> str:
        """A time, in the report's unit."""
        return rounded(time / self.per)

    def time(self, time: float) -> str:
        """A time with its unit."""
        number = self.number(time)
        if not self.unit:
            return f"{self.name(self._record.cohort.time)} {number}"
        return f"{number} {self.unit[:-1] if number == '1' else self.unit}"

    def period(self, start: float, stop: float) -> str:
        """As in "0 to 5 years"."""
        if not self.unit:
            return f"{self.time(start)} to {self.number(stop)}"
        return f"{self.number(start)} to {self.time(stop)}"

    def round_times(self) -> Array:
        """About five round times in the period with enough data, in the data's own unit."""
        low, high = np.divide(supported_span(self._record), self.per)
        rough = (high - low) / 6
        steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
        if self.unit == "days" and 5 < rough <= 56:  # as trials count them
            steps = 7 * np.array([1, 2, 4, 8])
        elif self.unit in ("months", "hours") and 2 < rough <= 24:
            steps = np.array([3, 6, 12, 24])
        step = steps[min(steps.searchsorted(rough * 0.85), len(steps) - 1)]
        times = step * np.arange(np.ceil(low / step - 1e-9), high / step + 1e-9)
        return np.clip(times * self.per, *supported_span(self._record)) + 0.0

    def _terms_in(self, text: str, change: Any) -> str:
        """The text, with each term changed."""
        record = self._record
        known = {n for o in record.outcomes for n in (o.name, *o.terms) if re.search(r"[(\[:]", n)}
        literal = "".join(f"|{re.escape(n)}" for n in sorted(known, key=len, reverse=True))
        pattern, done = re.compile(rf"(?<![\w.])(?:[\w.]+\[T\.[^\]]*\]{literal})|{CALL}"), ""
        while found := pattern.search(text):
            end, depth = found.end(), int(found[0].endswith("("))
            while depth and end < len(text):
                depth, end = depth + (text[end] == "(") - (text[end] == ")"), end + 1
            end += len(suffix[0]) if (suffix := re.match(r"\[[^\]]*\]", text[end:])) else 0
            done, text = (
                done + text[: found.start()] + change(text[found.start() : end]),
                text[end:],
            )
        return done + text

    def _has_code(self, sentence: str) -> bool:
        masked = (
            sentence if _INSTRUCTION.match(sentence) else self._terms_in(sentence, lambda _: "")
        )
        return bool(_CODE.search(masked))

    def translate(self, text: str) -> str:
        """The text with its terms and columns in words, and its numbers rounded."""
        kept: list[str] = []

        def keep(words: str) -> str:  # so that nothing is translated twice
            kept.append(words)
            return f"\0{len(kept) - 1}\0"

        text = self._terms_in(text, lambda term: keep(self.term(term)))
        time, number = re.escape(self._record.cohort.time), r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"
        if self.unit:
            at = rf"\b{time}(?: =| from)? {number}(?: to {number})?"

            def when(m: re.Match[str]) -> str:
                start = float(m[1])
                return keep(self.period(start, float(m[2])) if m[2] else self.time(start))

            text = re.sub(at, when, text)
        for column, levels in self._levels.items():
            for level in sorted(levels, key=len, reverse=True):
                pair = rf"\b{re.escape(column)} = {re.escape(level)}(?!\w)"
                text = re.sub(pair, lambda _: keep(self.group(column, level)), text)  # noqa: B023
        for column in sorted((c for c in self._names if c in text), key=len, reverse=True):
            bare = (
                "" if _ORDINARY.fullmatch(column) else rf"|(?<![\w\0]){re.escape(column)}(?![\w\0])"
            )
            text = re.sub(rf"'{re.escape(column)}'{bare}", keep(self.name(column)), text)
        text = re.sub(r"(?<![\w.])\d+\.\d{3,}(?![\w]|\.\d)", lambda m: rounded(float(m[0])), text)
        return re.sub("\0(\\d+)\0", lambda m: kept[int(m[1])], text)

    def text(self, message: str) -> str:
        """A message for a reader who writes no code: without the sentences that have any."""
        sentences = re.split(r"(?<=[^.][.?])\s+(?=[A-Z'\d])", message)
        return " ".join(self.translate(s) for s in sentences if not self._has_code(s))
