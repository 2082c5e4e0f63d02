"""How the curves change if visits also depend on the outcome that they record."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._utils.parallel import parallel_map
from .._utils.validation import check_flag, check_limit, is_number, resolve_seed
from ..data.visit_data import VisitData
from ..errors import IVWError, ModelError, collect_warnings, listing, warn
from ..files.names import quoted
from ..fit import Fit
from ..formulas.values import subject_values, visit_values
from ..model import Model
from ..numerics import Array
from ..numerics.inference import effective_size
from ..numerics.regression import regress
from ..protocols import Tiltable, Weighting
from ..results.groups import plain_level
from ..results.labels import stack
from ..visits.tilt import blaming_phi
from .reuse import Fitted, with_fitted_weights

_STEPS = np.linspace(-1, 1, 5)
_LEAST_RANGE = 0.1  # a tenth more visits per standard deviation, so that the range is never empty
_MOST_FITS = 1000  # more is surely a mistake


def sensitivity(
    model: Model,
    data: VisitData,
    phi: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    *,
    current: str | None = None,
    times: ArrayLike | None = None,
    ci_prob: float = 0.95,
    seed: int | None = None,
    per_sd: bool = False,
    by: str | None = None,
    window: tuple[float, float] | None = None,
    n_jobs: int | None = None,
) -> xr.Dataset:
    """Refit with the visit intensity multiplied by exp(phi × Y(t)), for each fixed phi.

    Weighting assumes phi = 0: given the recorded history, coming in now does not depend on how
    one is now. The data cannot test that. At each phi the visit model is estimated afresh.

    Parameters
    ----------
    model : Model
        With `CoxIntensity`, `AutoIntensity`, `BalancingWeights` or a visit model of your own that
        has ``tilted(current, phi)``: see `protocols.Tiltable`. The default range of phi also needs
        its `Weighting` to have a ``history``.
    data : VisitData
        The visits.
    phi : array or dict, optional
        Log intensity ratios per unit of the outcome; with `by`, they may be given for each level.
        By default five values per standard deviation, as far each way as the visit model's
        strongest term goes per standard deviation of its own, or to 0.1 if that is more.
        ``{level: None}`` gives those to one level, and 0 to the others.
    current : str, optional
        The expression Y(t). By default the left side of the outcome formula.
    times, ci_prob, seed
        As in `Model.fit`.
    per_sd : bool
        Take the given `phi` as per standard deviation of Y at the visits.
    by : str, optional
        A baseline column, such as the arm. Each level gets its own phi, in every combination.
    window : (start, stop), optional
        For the averages. By default the fit's ``supported_span``.
    n_jobs : int, optional
        As in `SubjectBootstrap`.

    Returns
    -------
    Dataset
        Like ``fit.coefficients``, with a ``phi`` dimension, or with `by` a ``phi_<level>`` for
        each level. It also has each curve's ``average``, with ``average_se``, ``average_lower`` and
        ``average_upper``; and the weights' ``effective_size``. See `tipping_point`.

    References
    ----------
    Yiu and Su (2025). Accommodating informative visit times for analysing irregular longitudinal
    data: a sensitivity analysis approach with balancing weights estimators. Journal of the Royal
    Statistical Society C.

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> model = ivw.Model("log(bili) ~ sex", "last(log(bili))")
    >>> curves = ivw.sensitivity(model, data, phi=[-0.2, 0, 0.2])
    >>> curves["average"].sel(term="Intercept").values.round(1)
    array([0.6, 0.5, 0.5])
    """
    if not isinstance(
        model.visits.model if isinstance(model.visits, Fitted) else model.visits, Tiltable
    ):
        raise ModelError(
            "A sensitivity analysis re-estimates the visit model, so it needs CoxIntensity, "
            "AutoIntensity, BalancingWeights or a visit model with a tilted(current, phi) method."
        )
    check_flag("per_sd", per_sd)
    if window is not None and np.shape(window) != (2,):
        raise ModelError(f"window must be (start, stop), not {window!r}.")
    data = model._completed(data)
    model, seed = with_fitted_weights(model.replace(checks=()), data), resolve_seed(seed)
    if current is None or window is None:
        with collect_warnings():
            untilted = model.replace(uncertainty=None).fit(data, seed)
        current = current or _only_outcome(untilted)
        window = untilted.supported_span if window is None else window
    values = visit_values(current, data)
    centre, sd = float(np.nanmean(values)), float(np.nanstd(values))
    if not sd > 0:
        raise ModelError(f"{current} never varies, so visits cannot depend on it.")
    attrs: dict[str, Any] = {"current": current.replace("`", ""), "sd": sd}
    if phi is None or (isinstance(phi, Mapping) and all(v is None for v in phi.values())):
        assert isinstance(model.visits, Fitted)
        attrs["strongest_term"], strength = strongest_term(model.visits.weighting, data)
        usual, per_sd = _STEPS * np.ceil(100 * max(strength, _LEAST_RANGE)) / 100, True
        phi = usual if phi is None else dict.fromkeys(phi, usual)
    grids = _grids(phi, by, data)
    count = math.prod(map(len, grids.values()))
    check_limit("The number of fits", count, _MOST_FITS, "Give fewer values, or merge levels.")
    tasks = []
    for point in product(*grids.values()):
        sizes = [value / sd if per_sd else value for value in point]
        tilt, shown = (current, sizes[0]), f"phi={point[0]:g}"
        if by is not None:
            own = (f"({s!r}) * ({quoted(by)} == {v!r})" for v, s in zip(grids, sizes, strict=True))
            tilt = f"(({current}) - ({centre!r})) * ({' + '.join(own)})", float(any(sizes))
            shown = f"phi={dict(zip(grids, point, strict=True))}"
        words = {tilt[0]: attrs["current"], f"phi={tilt[1]:g}": shown}
        tasks.append((model, data, tilt, words, seed, times, ci_prob, window))
    results = list(parallel_map(_refit, tasks, n_jobs, "Sensitivity"))
    for message in dict.fromkeys(message for _, messages in results for message in messages):
        warn(message)
    parts = [part for part, _ in results]
    for level, grid in reversed(grids.items()):
        name, size = "phi" if by is None else f"phi_{level}", len(grid)
        parts = [stack(parts[k : k + size], name, grid) for k in range(0, len(parts), size)]
    result = parts[0].set_coords("effective_size")
    if by is None:
        in_sd = result["phi"] * (1 if per_sd else sd)
        result = result.assign_coords(phi_per_sd=in_sd, phi_per_unit=in_sd / sd)
    attrs |= {"per": "standard deviation" if per_sd else "unit", "by": by or ""}
    return result.assign_attrs(attrs, start=window[0], stop=window[1])


def _only_outcome(fit: Fit) -> str:
    found = [outcome.expression for outcome in fit._record.outcomes]
    if len(found) != 1:
        raise ModelError("Say which outcome the visits depend on, as in current='log(bili)'.")
    return found[0]


def strongest_term(weighting: Weighting, data: VisitData) -> tuple[str, float]:
    """The term that moves the log intensity most over its standard deviation, and by how much."""
    history, table = weighting.history, weighting.dataset
    if table is not None and "per_sd" in table and table.sizes["term"]:
        sizes = abs(table["per_sd"].values)
        return str(table["term"].values[sizes.argmax()]), float(sizes.max())
    if history is None or not history.terms:
        return "", 0.0
    rows = np.flatnonzero((history.visit >= 0) & (weighting.values[history.visit] > 0))
    x, time = history.x[rows], history.stop[rows]
    # Taking out bands of time leaves the comparison between those at risk together.
    band = np.unique(np.quantile(time, np.arange(1, 20) / 20)).searchsorted(time)
    visits: Array = history.visit[rows]
    logs: Array = np.log(weighting.values[visits])
    both = np.column_stack([x, logs])
    for column in both.T:
        column -= (np.bincount(band, column) / np.maximum(np.bincount(band), 1))[band]
    sizes = abs(regress(both.T[-1:], both.T[:-1], ridge=1e-6)[0]) * x.std(axis=0)
    return history.terms[sizes.argmax()], float(sizes.max())


def _grids(phi: Any, by: str | None, data: VisitData) -> dict[Any, list[float]]:
    """The values of phi for each level, or for everyone."""
    levels: list[Any] = [None]
    if by is not None:
        levels = [*map(plain_level, sorted(subject_values(quoted(by), data, False).unique()))]
    if isinstance(phi, Mapping) and (by is None or not set(phi) <= set(levels)):
        known = (
            "Give by too."
            if by is None
            else "Name the column that has those levels as the argument by."
        )
        raise ModelError(f"phi is given for the levels {listing(phi)}. {known}")
    grids = {}
    for level in levels:
        given = phi.get(level, 0) if isinstance(phi, Mapping) else phi
        values = np.atleast_1d(np.asarray(given, dtype=object)).tolist()
        if not (values and all(map(is_number, values)) and len(set(values)) == len(values)):
            raise ModelError("phi must be one or more different numbers.")
        grids[level] = [*map(float, values)]
    return grids


def _refit(
    model: Model,
    data: VisitData,
    tilt: tuple[str, float],
    words: dict[str, str],
    seed: int,
    times: Any,
    ci_prob: float,
    window: tuple[float, float],
) -> tuple[xr.Dataset, list[str]]:
    """The curves at one tilt, and the warnings; `words` puts messages in the user's own terms."""

    def reworded(message: str) -> str:
        for ours, theirs in words.items():
            message = message.replace(ours, theirs)
        return message

    assert isinstance(model.visits, Tiltable)
    try:
        with collect_warnings() as messages, blaming_phi(*tilt):
            tilted = model.replace(visits=model.visits.tilted(*tilt))
            fit = tilted._fit(data, seed, times, ci_prob, checked=False)
    except IVWError as error:
        raise type(error)(reworded(str(error))) from None
    average = {f"average_{name}": part for name, part in fit.average(*window).items()}
    average["average"] = average.pop("average_estimate")
    size = effective_size(fit.weights["weight"].values)
    attrs = {"supported": list(fit.supported_span)} if times is None else {}
    curves = fit.coefficients.assign(**average, effective_size=size).assign_attrs(attrs)
    return curves, [*map(reworded, messages)]
