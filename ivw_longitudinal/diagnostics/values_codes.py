"""Numbered groups that a formula fits as a straight line."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from ..errors import listing
from ..files.names import words
from ..formulas.design import Design
from ..numerics import Array
from . import thresholds as limit
from .values_column import Column, plain, sampled

_MOST_LEVELS = 12  # more whole values than this are taken for a measurement
_MOST_CONCEPTS = 200
_CONCEPT = re.compile(r"concept|\b(code|id)$")
_LEAST_IN_LEVEL = 5  # subjects, for a level's mean to count
_MOST_ROWS = 20_000  # a departure large enough to fail is clear in so many
_STEPS = 8  # of Fisher scoring


def code_levels(column: Column) -> Array | None:
    """The column's values, if they are few enough, and whole, to be the codes of groups."""
    if (column.values[:1000] % 1).any():
        return None
    levels = np.unique(column.values)
    most = _MOST_CONCEPTS if _CONCEPT.search(words(column.name)) else _MOST_LEVELS
    shared = len(column.values) >= 3 * len(levels)
    return levels if 3 <= len(levels) <= most and shared and not (levels % 1).any() else None


def looks_like_concepts(name: Any, levels: Array) -> bool:
    """Whether the numbers are long and arbitrary, unlike years or doses."""
    years = levels.min() >= 1800 and levels.max() <= 2200
    arbitrary = (levels % 10 != 0).mean() > 0.5 and len(np.unique(np.diff(levels))) > 1
    long = levels[levels != 0].min() >= 1000 and arbitrary and not years
    return bool("concept" in words(name) or long)


def _is_a_line(name: Any, code: Array, design: Design) -> bool:
    """Whether the column's only term of its own is the number itself."""
    own = [k for k, used in enumerate(design.spec.term_columns) if used == (str(name),)]
    if len(own) != 1 or not np.ptp(x := design.x[:, own[0]]) or not np.ptp(code):
        return False
    return bool(abs(np.corrcoef(x, code)[0, 1]) > 1 - 1e-9)


def _working(y: Array, x: Array, offset: Array, link: str) -> tuple[Array, Array]:
    """The Pearson residuals of a generalised linear model, and the roots of its weights."""
    if link == "identity":
        return y - offset - x @ np.linalg.lstsq(x, y - offset, rcond=1e-9)[0], np.ones(len(y))
    mean = (y + y.mean()) / 2
    eta = np.log(mean if link == "log" else mean / (1 - mean))
    for _ in range(_STEPS):
        root = np.sqrt(mean if link == "log" else mean * (1 - mean))
        target = root * (eta - offset) + (y - mean) / root
        eta = offset + x @ np.linalg.lstsq(x * root[:, None], target, rcond=1e-9)[0]
        eta = eta.clip(-30, 100 if link == "log" else 30)
        mean = np.exp(eta) if link == "log" else expit(eta)
    root = np.sqrt(mean if link == "log" else mean * (1 - mean))
    return (y - mean) / root, root


def _added(extra: Array, x: Array) -> Array:
    """An orthonormal basis of what some columns add to others."""
    extra = extra - x @ np.linalg.lstsq(x, extra, rcond=1e-9)[0]
    basis, sizes, _ = np.linalg.svd(extra, full_matrices=False)
    return basis[:, sizes > 1e-6 * np.sqrt(len(x))]


def _is_clear(residual: Array, basis: Array, subject: Array) -> bool:
    """A score test of further columns, with subjects as the independent units."""
    if not basis.size:
        return False
    scores = np.array([np.bincount(subject, residual * column) for column in basis.T])
    total = scores.sum(axis=1)
    statistic = total @ np.linalg.pinv(scores @ scores.T) @ total
    return bool(chdtrc(len(total), statistic) < limit.OFF_LINE_LEVEL)


def _is_off(residual: Array, x: Array, groups: Array, time: Array, subject: Array) -> bool:
    """Whether the groups' own levels and slopes explain much of the residuals, and clearly."""
    explained = np.sum((residual @ _added(np.hstack([groups, groups * time]), x)) ** 2)
    if explained <= limit.OFF_LINE_SD**2 * (residual @ residual - explained):
        return False
    if _is_clear(residual, _added(groups, x), subject):
        return True
    # Slopes are far clearer once each subject's own level is taken out.
    parts = (pd.DataFrame(part) for part in (residual, x, groups * time))
    left, x, slopes = ((p - p.groupby(subject).transform("mean")).to_numpy() for p in parts)
    left = left - x @ np.linalg.lstsq(x, left, rcond=1e-9)[0]
    return _is_clear(left[:, 0], _added(slopes, x), subject)


def _off_the_line(code: Array, design: Design) -> bool:
    """Whether the groups depart from a line, on every scale that the outcome could be fitted on."""
    rows = sampled(design.subject, 1 + len(code) // _MOST_ROWS)
    people = {v: len(np.unique(design.subject[rows & (code == v)])) for v in np.unique(code)}
    levels = [v for v, count in people.items() if count >= _LEAST_IN_LEVEL]
    rows &= np.isin(code, levels)
    code, y, subject, time = code[rows], design.y[rows], design.subject[rows], design.time[rows]
    if not 3 <= len(levels) <= _MOST_LEVELS or not np.ptp(y):
        return False
    time = ((time - time.mean()) / (time.std() or 1))[:, None]
    terms = design.x[rows] - design.x[rows].mean(axis=0)
    terms /= np.maximum(terms.std(axis=0), 1e-12)
    x = np.hstack([time ** np.arange(4), terms, terms * time])
    groups = 1.0 * (code[:, None] == levels)
    links = ["identity", *(["log"] if y.min() >= 0 else [])]
    for link in [*links, *(["logit"] if y.min() >= 0 and y.max() <= 1 else [])]:
        residual, root = _working(y, x, design.offset[rows], link)
        if residual.std() < 1e-9 * y.std():
            return False
        if not _is_off(residual, x * root[:, None], groups * root[:, None], time, subject):
            return False
    return True


def fitted_as_line(column: Column, levels: Array, design: Design) -> str:
    """Why these codes should not be fitted as a number; empty if they may be."""
    code = column.data._rows.filled(column.name, checked=False).to_numpy(dtype=float)[design.rows]
    if not _is_a_line(column.name, code, design):
        return ""
    start = f"Column {column.name!r} is fitted as a number, but its values"
    start += f" ({listing(map(plain, levels), 8)})"
    if looks_like_concepts(column.name, levels):
        return f"{start} look like the codes of categories."
    if _off_the_line(code, design):
        return (
            f"{start} seem to label groups: the means of {design.name} in those groups do not lie "
            "on a straight line."
        )
    return ""
