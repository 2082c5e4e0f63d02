"""Overlap and balance of the treatment groups."""

from typing import Any

import numpy as np
import xarray as xr

from ..numerics import Array
from ..numerics.inference import normal_quantile
from .canvas import COLOURS, GREY, Coords, Names, label, legend, panels, select, text


def plot_overlap(
    source: Any,
    *,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot each group's chances of treatment, and its covariates before and after weighting.

    Parameters
    ----------
    source : Fit or Dataset
        A fit, or its ``check_treatment_model()``.
    ci_prob : float
        The level of the grey band, a rough guide to what a randomised trial would show:
        z / √(2 n), for the normal quantile z and the smallest group's size n.
    var_names, coords, ax
        As in `plot_coefficients`.

    Returns
    -------
    ndarray of Axes

    Examples
    --------
    In a randomised trial, the arms should overlap and be balanced already.

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", window=(0, 3650))
    >>> fit = ivw.Model("log(bili) ~ trt", treatment="trt ~ age + sex").fit(data, seed=1)
    >>> axes = ivw.plot_overlap(fit)
    >>> [ax.get_title() for ax in axes]
    ['Overlap', 'Balance']
    """
    checks = source if isinstance(source, xr.Dataset) else source.check_treatment_model()
    levels = checks["level"].values.tolist()
    shown = select(checks, coords, "term", var_names)
    targets = shown["level"].values.tolist()
    if len(levels) == len(targets) == 2:  # the first level's chances mirror the second's
        targets = [levels[1]]
    axes, handles = panels(len(targets) + 1, ax, (4.2, max(3, 0.25 * shown.sizes["term"]))), {}
    for panel, target in zip(axes, targets, strict=False):
        for k, level in enumerate(levels):
            chances = checks["propensity"].sel(level=target).values[checks["received"].values == k]
            colour = COLOURS[k % len(COLOURS)]
            panel.hist(chances, np.linspace(0, 1, 26), histtype="step", lw=1.6, color=colour)
            handles[f"received {level}"] = panel.plot([], color=colour)[0]
        label(panel, "Overlap", f"chance of {target}", "subjects")
    chance = normal_quantile(ci_prob) / np.sqrt(2 * checks["subjects"].values.min())
    rows = np.arange(shown.sizes["term"])
    axes[-1].axvspan(0, chance, color=GREY, alpha=0.18, lw=0)
    for name, fill in (("unweighted", "none"), ("weighted", "black")):
        worst = abs(shown["imbalance"].sel(weighting=name)).max("level")
        handles[name] = axes[-1].plot(worst, rows, "o", color="black", mfc=fill, clip_on=False)[0]
    axes[-1].set_yticks(rows, [text(term) for term in shown["term"].values])
    axes[-1].set(xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    label(axes[-1], "Balance", "furthest group from the cohort (SD)", "")
    legend(axes, ax, handles)
    return axes
