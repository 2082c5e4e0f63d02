"""Every result of a fit, and what can be wrong with it."""

import html
import re
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

OWN_RESULTS = {
    "GEstimation": ("courses", "decisions"),
    "JointModel": ("associations",),
    "sites": ("test_sites",),
}


def column_of(choices):
    return next((name for name in ("drug", "arm", "age") if name in choices["terms"]), None)


def results(choices, data, folder):
    """What a user may ask of this fit, by name: what any fit gives, and what needs its subjects."""
    by, (start, stop) = column_of(choices), data.span
    times = start + (stop - start) * np.array([0.3, 0.6])
    rows = data.frame.iloc[:3].assign(t=times[0], drug_since_start=10)

    def one(fit):
        return fit.select(fit.outcomes[-1])

    @cache
    def components(fit):
        return one(fit).fpca()

    def table(fit):
        fit.to_csv(folder / "curves.csv")
        return pd.read_csv(folder / "curves.csv")

    shared = {
        "coefficients": lambda fit: fit.coefficients,
        "at": lambda fit: fit.at(times, scale="response"),
        "band": lambda fit: fit.at(times, simultaneous=True),
        "contrast": lambda fit: fit.contrast("Intercept", times, since=start),
        "average": lambda fit: fit.average(),
        "draws": lambda fit: fit.draws,
        "degrees_of_freedom": lambda fit: fit.degrees_of_freedom(times),
        "tests": lambda fit: fit.tests(),
        "joint_test": lambda fit: fit.joint_test(),
        "to_csv": table,
        "means": lambda fit: fit.means(by),
        "change": lambda fit: fit.means(by, window=True, change=True),
        "slope": lambda fit: fit.means(by, times, slope=True),
        "table": lambda fit: fit.table(by),
        "checks": lambda fit: fit.checks(),
        "left_out": lambda fit: pd.Series(fit.left_out, dtype=float),
        "estimand": lambda fit: str(fit.estimand),
    }
    if by:
        shared["effect"] = lambda fit: fit.effect(by, window=True)
        shared["ratio"] = lambda fit: fit.effect(by, times, "ratio")
    for name in OWN_RESULTS.get(choices["route"], ()):
        shared[name] = lambda fit, name=name: getattr(one(fit), name)()
    whole = {
        "summary": lambda fit: str(fit.summary()),
        "full summary": lambda fit: str(fit.summary(full=True)),
        "predict": lambda fit: fit.predict(rows),
    }
    if choices["route"] != "sites":
        whole |= {
            "weights": lambda fit: fit.weights,
            "residuals": lambda fit: one(fit).residuals,
            "outcome_model": lambda fit: fit.outcome_model,
            "check_fit": lambda fit: one(fit).check_fit(),
            "check_weights": lambda fit: fit.check_weights(),
            "fpca": components,
            "trajectories": lambda fit: one(fit).trajectories(times=times, fpca=components(fit)),
            "simulate": lambda fit: one(fit).simulate(1, data=data).frame["y"].dropna(),
        }
        if "sex" in choices["terms"]:
            whole["within"] = lambda fit: fit.effect(by, times, within="sex")
    return shared, whole


def report(source, path, **options):
    """The words of a report."""
    source.report(path, **options)
    page = re.sub(r"<(style|svg).*?</\1>|<[^>]+>", " ", path.read_text("utf-8"), flags=re.DOTALL)
    return html.unescape(page)


def as_dataset(result):
    if isinstance(result, pd.Series):
        result = result.to_frame("value")
    return xr.Dataset(result.reset_index()) if isinstance(result, pd.DataFrame) else result


def blanks(result):
    """Where a result has a NaN."""
    if isinstance(result, str):
        return re.findall(r".{0,50}\b(?:nan|NaN|inf)\b.{0,20}", result)[:1]
    numbers = {name: v for name, v in as_dataset(result).items() if v.dtype.kind == "f"}
    return [name for name, values in numbers.items() if np.isnan(values).any()]


def differences(one, other, tolerance=1e-9):
    """Where two results differ by more than rounding."""
    if isinstance(one, str):
        pairs = zip(one.splitlines(), other.splitlines(), strict=False)
        first = next((f"{a!r} became {b!r}" for a, b in pairs if a != b), "its length")
        return [] if one == other else [first]
    one, other = as_dataset(one), as_dataset(other)
    if one.variables.keys() != other.variables.keys() or one.sizes != other.sizes:
        return ["its layout"]

    def same(a, b):
        if a.dtype.kind != "f":
            return np.array_equal(a, b)
        size = np.abs(a[np.isfinite(a)]).max(initial=0)
        return np.allclose(a, b, rtol=0, atol=tolerance * size, equal_nan=True)

    return [name for name in one.variables if not same(one[name].values, other[name].values)]


def strays(whole, shared):
    """Where a fit without its subjects, which interpolates its means, is far from the whole one."""
    if isinstance(whole, str) or "estimate" not in (whole := as_dataset(whole)):
        return differences(whole, shared)
    shared = as_dataset(shared)
    if whole["estimate"].shape != shared["estimate"].shape:
        return ["its layout"]
    unit = whole["se"] if "se" in whole else abs(whole["estimate"]).max()
    gaps = {
        name: np.max(abs(whole[name].values - shared[name].values) / (unit.values + 1e-9))
        for name in ("estimate", "se")
        if name in whole
    }
    return [f"{name}, by {gap:.2f} SE" for name, gap in gaps.items() if not gap <= 0.05]
