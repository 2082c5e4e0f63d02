"""The paper's selection of the ADNI cohort, and its model."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.repeats import too_soon
from ..data.visit_data import VisitData
from ..errors import DataError
from ..files.names import find_column
from ..files.reading import read_table
from ..files.table import Table
from ..files.values import clean_table
from ..fit import Fit
from ..formulas.columns import as_numbers
from ..model import Model
from ..outcome.basis import BSplines
from ..outcome.varying import VaryingCoefficient
from ..uncertainty.multiplier import MultiplierBootstrap
from ..weights.truncate import Truncate

_NUMBERS = ("Years_bl", "ADAS13", "AGE", "PTEDUCAT", "APOE4")
_COVARIATES = "AGE + female + PTEDUCAT + APOE4"
_MONTH = 1 / 12  # the paper takes closer visits for repeated records

#: The published procedure: GCV on quantile knots, weights truncated at 90%, 100 draws.
MODEL = Model(
    VaryingCoefficient(f"ADAS13 ~ {_COVARIATES}", BSplines([4, 5, 6], knots="quantile"), "gcv"),
    visits=f"last(log1p(ADAS13)) + {_COVARIATES}",
    weights=[Truncate(0.9)],
    uncertainty=MultiplierBootstrap(draws=100),
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The results of `analyse`.

    Attributes
    ----------
    steps : DataFrame
        What each step of `prepare` removed.
    data : VisitData
        The cohort.
    weighted, unweighted : Fit
        The two fits.
    fpca : Dataset
        The principal components of the weighted fit's residuals.

    Examples
    --------
    The effect of an APOE4 allele on ADAS13 after one year and three, in synthetic data:

    >>> found = ivw.adni.analyse(ivw.load_dataset("adni_synthetic"), seed=1)
    >>> found.weighted.at([1, 3])["estimate"].sel(term="APOE4").values.round(1)
    array([1.7, 2.8])
    """

    steps: pd.DataFrame
    data: VisitData
    weighted: Fit
    unweighted: Fit
    fpca: xr.Dataset


def prepare(source: Any, *, end: Any = None, missing: Any = -4) -> tuple[VisitData, pd.DataFrame]:
    """Select the paper's cohort, and count what each step removes.

    Parameters
    ----------
    source : path or DataFrame
        ADNIMERGE, with RID, ORIGPROT, DX_bl, Years_bl, ADAS13, AGE, PTGENDER, PTEDUCAT and APOE4.
    end : str or float, optional
        The end of follow-up, in years since baseline. ADNIMERGE does not record it, so by
        default it is the last visit, with a warning.
    missing : value, list or dict
        Codes for a missing value, as in `VisitData`.

    Returns
    -------
    data : VisitData
        Timed by ``Years_bl``, with a further column ``female``.
    steps : DataFrame
        The rows and subjects removed by each step, and those that remain.

    References
    ----------
    Gu, Y., Xu, Y. and Sang, P. Varying coefficient model for longitudinal data with informative
    observation times.

    Examples
    --------
    On the synthetic stand-in, with a warning that follow-up is taken to end at the last visit:

    >>> data, steps = ivw.adni.prepare(ivw.load_dataset("adni_synthetic"))
    >>> steps[["rows", "subjects"]]
                                              rows  subjects
    step
    In the file                               4345       700
    Enrolled in ADNI-1 or ADNI-2              3933       631
    EMCI or LMCI at baseline                  3027       473
    Complete rows                             2859       455
    A month or more after the previous visit  2800       455
    At least two visits                       2759       414
    """
    if isinstance(source, str | PathLike):
        table = read_table(source, ["RID", "Years_bl"], missing=missing)
    else:
        table = clean_table(source, role="source", id="RID", missing=missing)
    frame = _standard_columns(table).sort_values(["RID", "Years_bl"], kind="stable")
    counts = {"In the file": (len(frame), frame["RID"].nunique())}

    def keep(step: str, rows: Any) -> pd.DataFrame:
        kept = frame[rows]
        if kept.empty:
            raise DataError(f"No rows are left after the step {step!r}. Is this ADNIMERGE?")
        counts[step] = len(kept), kept["RID"].nunique()
        return kept

    frame = keep("Enrolled in ADNI-1 or ADNI-2", frame["ORIGPROT"].isin(["ADNI1", "ADNI2"]))
    frame = keep("EMCI or LMCI at baseline", frame["DX_bl"].isin(["EMCI", "LMCI"]))
    frame = keep("Complete rows", frame[["RID", "female", *_NUMBERS]].notna().all(axis=1))
    close = too_soon(pd.factorize(frame["RID"])[0], frame["Years_bl"].to_numpy(), _MONTH)
    # Gaps go first, so that a repeated record does not pass for a second visit.
    frame = keep("A month or more after the previous visit", ~close)
    frame = keep("At least two visits", frame.duplicated("RID", keep=False))

    steps = pd.DataFrame(counts, index=["rows", "subjects"]).T.rename_axis("step")
    steps = steps.join(-steps.diff().fillna(0).astype(int).add_suffix("_removed"))
    frame = frame.sort_index()
    kept = replace(table, frame=frame.reset_index(drop=True), labels=table.labels[frame.index])
    data = VisitData(kept, id="RID", time="Years_bl", end=end)
    data.rows = frame.index.to_numpy()
    data.left_out |= {f"failed '{step}'": int(n) for step, n in steps["rows_removed"].items() if n}
    return data, steps


def _standard_columns(table: Table) -> pd.DataFrame:
    """The table under the recipe's own names. R's copy of ADNIMERGE has dots for underscores."""
    spelled = {str(name).replace(".", "_"): name for name in table.frame.columns}
    frame = table.frame.copy()
    for name in ("RID", "ORIGPROT", "DX_bl", "PTGENDER", *_NUMBERS):
        frame[name] = table.column(spelled[find_column(name, spelled, "needed by the recipe")])
    for name in _NUMBERS:
        frame[name] = as_numbers(frame[name], name)
    gender = frame["PTGENDER"].astype(str).str.lower()
    frame["female"] = gender.map({"male": 0.0, "female": 1.0})
    if (odd := (frame["female"].isna() & frame["PTGENDER"].notna()).to_numpy()).any():
        raise DataError(
            f"Column 'PTGENDER' must be Male or Female, but is not in "
            f"{table.name_rows(np.flatnonzero(odd))}. Recode it, or list the value in missing."
        )
    return frame


def analyse(
    source: Any,
    *,
    model: Model = MODEL,
    seed: int | None = None,
    end: Any = None,
    missing: Any = -4,
) -> Analysis:
    """Run the paper's analysis: the cohort, weighted and unweighted curves, and FPCA.

    Parameters
    ----------
    source, end, missing
        As in `prepare`.
    model : Model
        By default `MODEL`, the published procedure.
    seed : int, optional
        For the draws.

    Returns
    -------
    Analysis

    References
    ----------
    Gu, Y., Xu, Y. and Sang, P. Varying coefficient model for longitudinal data with informative
    observation times.

    Examples
    --------
    On the synthetic stand-in; give the path of your own ADNIMERGE file instead.

    >>> found = ivw.adni.analyse(ivw.load_dataset("adni_synthetic"), seed=1)
    >>> fits = {"weighted": found.weighted, "unweighted": found.unweighted}
    >>> axes = ivw.plot_coefficients(fits, var_names="~Intercept")
    >>> [ax.get_title() for ax in axes]
    ['AGE', 'female', 'PTEDUCAT', 'APOE4']
    """
    data, steps = prepare(source, end=end, missing=missing)
    weighted = model.fit(data, seed)
    unweighted = model.replace(visits=None, censoring=None, weights=()).fit(data, seed)
    return Analysis(steps, data, weighted, unweighted, weighted.fpca())
