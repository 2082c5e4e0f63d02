"""The result of `analyse`, and how it is shown."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import pandas as pd
import xarray as xr

from .._utils.describe import describe, given_settings
from .._utils.layout import Section
from ..data.visit_data import VisitData
from ..errors import IVWError, collect_warnings, without_ids
from ..fit import Fit
from ..model import Model
from ..pipeline.population import IN_WORDS, same_people
from ..report.choice import Choice
from ..report.headline import headline, with_limits
from ..report.presenting import Presentable
from ..results.groups import grouping_column
from ..results.record import Record
from .departures import DROPOUT, Departures
from .sensitivity_report import sensitivity_parts, sensitivity_sections


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Presentable):
    """The result of `analyse`. Printing it gives its summary.

    Attributes
    ----------
    choice, reason : str
        The name of the fit to report, and why.
    fits, models : dict
        Each `Fit` and its `Model`, by name.
    sensitivity : Dataset or None
        The reported fit if visits also depend on the current outcome, with a phi for each group.
        It is laid out as by `sensitivity`. It also has each group's average ``mean`` on ``level``
        and each ``effect`` on ``contrast``, with ``_se``, ``_lower`` and ``_upper``. See
        `tipping_point` and `plot_tipping`.
    notes : tuple of str
        What was decided on the way, and what could not be done.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> analysis = ivw.analyse(data, "log(bili) ~ trt", estimators=[], sensitivity=False, seed=1)
    >>> print(analysis.code)
    model = ivw.Model(
        outcome=ivw.VaryingCoefficient(formula='log(bili) ~ trt'),
        visits=ivw.AutoIntensity(columns=['bili', 'trt']),
        among='followed',
    )
    fit = model.fit(data, seed=1)
    >>> analysis.report("report.html")
    """

    choice: str
    reason: str
    fits: dict[str, Fit]
    models: dict[str, Model]
    sensitivity: xr.Dataset | None
    notes: tuple[str, ...]
    _departures: Departures | None = None
    _data_calls: str = ""  # that make the data which were fitted from those which were given

    @cached_property
    def dropout_sensitivity(self) -> xr.Dataset | None:
        """As `sensitivity`, if leaving depends on the current outcome; None without its model."""
        found = self._departures
        return found.dataset(DROPOUT) if found and DROPOUT in found.shifts else None

    @property
    def fit(self) -> Fit:
        """The fit to report."""
        return self.fits[self.choice]

    @property
    def code(self) -> str:
        """Python that redoes that fit, given ``data`` and the package as ``ivw``."""
        slots = given_settings(self.models[self.choice]).items()
        lines = "".join(f"    {k}={describe(v, given_settings, home='ivw.')},\n" for k, v in slots)
        seed, ci_prob = self.fit.settings["seed"], self.fit.settings["ci_prob"]
        level = "" if ci_prob == 0.95 else f", ci_prob={ci_prob!r}"
        return (
            f"model = ivw.Model(\n{lines})\nfit = model.fit(data{self._data_calls}, "
            f"seed={seed}{level})"
        )

    def _comparison(self) -> pd.DataFrame:
        rows, by = {}, grouping_column(self.fit._record)
        for name, fit in self._comparable().items():
            cells: dict[str, str] = {}
            with suppress(IVWError), collect_warnings():
                means, effect = headline(fit._record, by, window=self.fit.supported_span)
                for result, lead in ((means, f"{by} = " if by else ""), (effect, "")):
                    if result is not None:
                        table = (result if by else result.expand_dims(_=["all"])).to_dataframe()
                        cells |= {f"{lead}{k}": with_limits(row) for k, row in table.iterrows()}
            what = "reported" if name == self.choice else fit._record.only.declaration.estimates
            rows[name if what == "mean" else f"{name} ({what})"] = cells
        return pd.DataFrame(rows.values(), list(rows)).fillna("")

    def _comparable(self) -> dict[str, Fit]:
        """The fits that are not known to describe other people than the reported one."""
        own, data = self.fit.estimand, self.fit._data
        return {
            name: fit
            for name, fit in self.fits.items()
            if fit.estimand in (None, own)
            or not own
            or (data and same_people(own, str(fit.estimand), data))
        }

    def _notes(self) -> list[str]:
        notes = [*map(without_ids, self.notes)]
        for name in (name for name in self.fits if name not in self._comparable()):
            notes.append(
                f"The {name} fit is left out of the comparison, because it describes other people: "
                f"{IN_WORDS[str(self.fits[name].estimand)]}."
            )
        return notes

    def _reported(self) -> tuple[Record, VisitData | None]:
        return self.fit._reported()

    def _choice(self) -> Choice:
        records = {name: fit._record for name, fit in self._comparable().items()}
        sensitivity = partial(sensitivity_parts, self._departures) if self._departures else None
        return Choice(self.choice, self.reason, self._notes(), records, self.code, sensitivity)

    def _more_sections(self) -> dict[str, Section]:
        choice, answer = self._choice(), self._page().answers[0]
        return {
            f"Report the {self.choice} fit": [self.reason, *choice.notes],
            "Every estimator: averages over the same period": self._comparison(),
            "Your own estimators": choice.own_estimators(answer),
            **sensitivity_sections(self._departures, answer),
            "To redo the reported fit": self.code,
        }

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
