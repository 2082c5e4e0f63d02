"""The data beside outcomes that are simulated from the fit."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._utils.validation import check_draws, check_fraction, resolve_seed
from ..errors import ModelError
from ..numerics import Array
from ..results.record import Record
from ..results.simulating import Simulator
from .canvas import COLOURS, Coords, Names, chosen, label, legend, panels, select

_LEVELS = (0.1, 0.5, 0.9)
_MOST_VISITS = 20_000  # more would not change the picture


@runtime_checkable
class _Fitted(Protocol):
    """What this plot needs of a `Fit`, which plots cannot import."""

    _record: Record


def plot_predictive(
    source: Any,
    *,
    draws: int = 50,
    seed: int | None = 0,
    var_names: Names = None,
    coords: Coords = None,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Array:
    """Plot the observed outcomes beside those of `Fit.simulate`: a predictive check.

    The left panel has the cumulative distribution. The right has the 10th, 50th and 90th centiles
    in periods of time; or the mean, for an outcome with two values. Both use the fit's weights. The
    weighted estimator does not assume this distribution, so a mismatch is no bias in itself. It
    shows skewness, ceilings and stray values, which a transform or another family would suit. For a
    fit without weights, selective visits show as a mismatch too.

    Parameters
    ----------
    source : Fit
        With one outcome, and with its subject-level data.
    draws : int
        The number of simulated data sets.
    seed : int, optional
        For those.
    var_names : str or list, optional
        The panels, which are ``"distribution"`` and ``"centiles"``.
    coords : dict, optional
        The visits to use, as in ``{"time": slice(0, 365)}``.
    ci_prob : float
        The share of the simulations that the bands hold.
    ax : array of Axes or Figure, optional
        Where to draw. By default a new figure.

    Returns
    -------
    ndarray of Axes

    References
    ----------
    Gelman, Meng and Stern (1996). Posterior predictive assessment of model fitness via realized
    discrepancies. Statistica Sinica 6, 733-807.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> fit = ivw.Model("log(bili) ~ sex", "last(log(bili))").fit(data, seed=1)
    >>> [ax.get_title() for ax in ivw.plot_predictive(fit)]
    ['Distribution', '10th, 50th and 90th centiles']
    """
    check_draws(draws)
    check_fraction("ci_prob", ci_prob)
    if not isinstance(source, _Fitted):
        raise ModelError("plot_predictive takes one fit. Call it once for each.")
    record, rng = source._record, np.random.default_rng(resolve_seed(seed))
    table = record.residuals
    step = 1 + table.sizes["visit"] // _MOST_VISITS
    kept = (table["subject_index"].values % step == 0) & (table["weight"].values > 0)
    table = select(table.isel(visit=kept).swap_dims(visit="time").sortby("time"), coords)
    model = Simulator.of(table, record.only.link)[0]
    sets = np.array([model.observed, *(model.draw(rng)[0] for _ in range(draws))])
    names = chosen(["distribution", "centiles"], var_names)
    axes, tails = panels(len(names), ax, (4.9, 3.4)), [(1 - ci_prob) / 2, (1 + ci_prob) / 2]
    for panel, name in zip(axes, names, strict=True):
        draw = _draw_distribution if name == "distribution" else _draw_centiles
        line, band = draw(panel, sets, model, record, tails)
    legend(axes, ax, {"observed": line, f"{100 * ci_prob:g}% of simulations": band})
    return axes


def _draw_distribution(
    panel: Any, sets: Array, model: Simulator, record: Record, tails: list[float]
) -> tuple[Any, Any]:
    grid = np.unique(np.quantile(sets[:2], np.linspace(0.002, 0.998, 200), method="lower"))
    sums = [np.bincount(grid.searchsorted(y), model.weight, len(grid) + 1) for y in sets]
    shares = np.cumsum(sums, axis=1)[:, :-1] / model.weight.sum()
    limits = np.quantile(shares[1:], tails, axis=0)
    band = panel.fill_between(grid, *limits, color=COLOURS[0], alpha=0.3, lw=0, step="post")
    label(panel, "Distribution", record.only.name, "share at or below")
    return panel.step(grid, shares[0], where="post", color=COLOURS[0], lw=1.6)[0], band


def _draw_centiles(
    panel: Any, sets: Array, model: Simulator, record: Record, tails: list[float]
) -> tuple[Any, Any]:
    edges = np.unique(np.quantile(model.time, np.arange(8) / 8, method="lower"))
    period, binary = edges.searchsorted(model.time), len(np.unique(sets[0])) == 2
    if (period == 0).sum() < 10:  # too few to have centiles of their own
        period = np.maximum(period, 1)
    periods = [period == k for k in np.unique(period)]
    times, handles = [model.time[rows].mean() for rows in periods], []
    found = np.array([_summaries(sets[:, rows], model.weight[rows], binary) for rows in periods])
    for values, colour in zip(found.transpose(1, 2, 0), COLOURS, strict=False):
        limits = np.quantile(values[1:], tails, axis=0)
        band = panel.fill_between(times, *limits, color=colour, alpha=0.3, lw=0)
        handles.append((panel.plot(times, values[0], "o-", color=colour, lw=1.6, ms=3)[0], band))
    title = "Mean" if binary else "10th, 50th and 90th centiles"
    label(panel, title, record.time_label, record.only.name)
    return handles[0]


def _summaries(sets: Array, weight: Array, binary: bool) -> Array:
    """Each data set's weighted mean or centiles, (summary, set)."""
    if binary:
        return (sets @ weight / weight.sum())[None]
    order = sets.argsort(axis=1)
    below = np.cumsum(weight[order], axis=1) / weight.sum()
    ranks = np.array([(below < level).sum(axis=1) for level in _LEVELS])
    return np.take_along_axis(sets, order, axis=1)[np.arange(len(sets)), ranks]
