"""A fitted model, and its ways out to files and other libraries."""

from __future__ import annotations

from os import PathLike
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from . import storage
from .arviz_adapter import to_arviz
from .individuals import SubjectResults
from .report import report_html
from .summary import Summary, summarise


class Fit(SubjectResults):
    """The result of `Model.fit` or `load`.

    With several outcomes, curves gain an ``outcome`` dimension, and `select` takes one. With
    ``uncertainty=None`` they have only ``estimate``.
    """

    def summary(self) -> Summary:
        """Summarise the data, each stage, the curves and their tests.

        Returns
        -------
        Summary
            Prints as text and shows as HTML. It has ``as_text()``, ``as_html()`` and ``tables``.
        """
        return summarise(self)

    def report(self, path: str | PathLike[str]) -> None:
        """Write one self-contained HTML page with the results, checks, warnings and settings.

        Parameters
        ----------
        path : path
            The file to write.
        """
        storage.write_atomically(path, report_html(self).encode())

    def to_csv(
        self, path: str | PathLike[str], times: ArrayLike | None = None, **options: Any
    ) -> None:
        """Write `tidy` as CSV, with a quote before any text that a spreadsheet would run.

        Parameters
        ----------
        path : path
            The file to write.
        times, **options
            As in `at`.
        """
        text = storage.spreadsheet_safe(self.tidy(times, **options)).to_csv(index=False)
        # Excel needs the byte-order mark to see UTF-8; plain ASCII is better without it.
        storage.write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))

    def _all_groups(self) -> dict[str, xr.Dataset]:
        groups = {name: self._group(name) for name in list(self._groups)}
        return {name: group for name, group in groups.items() if group is not None}

    def to_datatree(self) -> xr.DataTree:
        """Gather every result in one tree, as it is stored.

        Returns
        -------
        DataTree
        """
        groups = {**self._all_groups(), "coefficients": self.coefficients}
        if (
            self._about["draws"]
            and self._parameters.sizes["draw"] * self.coefficients["estimate"].size <= 2e6
        ):
            groups["draws"] = self.draws
        return storage.to_tree(self._about, groups)

    def to_netcdf(self, path: str | PathLike[str]) -> None:
        """Store the fit, for `load`. The file holds subject ids, times, outcomes and covariates.

        Parameters
        ----------
        path : path
            The file to write. It is replaced whole, or not at all.
        """
        storage.write(self.to_datatree(), path)

    def to_arviz(self, times: ArrayLike | None = None) -> Any:
        """Give the draws to ArviZ. They are bootstrap draws, not a posterior.

        They sit in the ``posterior`` group only because ArviZ looks there. R-hat and effective
        sample sizes mean nothing for them.

        Parameters
        ----------
        times : array, optional
            By default the fit's grid.

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ uses.
        """
        return to_arviz(self._draws_at(times))

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._about, self._all_groups())

    def __repr__(self) -> str:
        return (
            f"<Fit of {', '.join(self.outcomes)} on {', '.join(self.terms)}: "
            f"{self._about['subjects']:,} subjects, {self._about['visits']:,} visits>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit stored by `Fit.to_netcdf`. Nothing in the file is run.

    Parameters
    ----------
    path : path
        The file.

    Returns
    -------
    Fit
    """
    about, groups = storage.read(path)
    try:
        return Fit(about, dict(groups))
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path, error) from error
