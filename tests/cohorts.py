"""Small synthetic cohorts that share no code with the package's simulator."""

import ast
import re

import numpy as np
import pandas as pd

import ivw_longitudinal as ivw


def poisson_visits(rng, rate, entry, end):
    """Each visit's subject and time: one at entry, then at a constant rate."""
    entry, end = (np.broadcast_to(bound, rate.shape).astype(float) for bound in (entry, end))
    later = np.repeat(np.arange(len(rate)), rng.poisson(rate * (end - entry)))
    who = np.append(np.arange(len(rate)), later)
    time = np.append(entry, rng.uniform(entry[later], end[later]))
    order = np.lexsort((time, who))
    return who[order], time[order]


def visit_data(who, time, end, entry=None, **columns):
    frame = pd.DataFrame({"id": who, "t": time, **columns})
    if np.ndim(end):
        frame["end"], end = end[who], "end"
    return ivw.VisitData(frame, id="id", time="t", end=end, entry=entry)


def said(fit, *words):
    """Whether one of the fit's warnings has all the words."""
    return any(all(word in message for word in words) for message in fit.warnings)


def curves(data, formula="y ~ x", visits="last(y) + x", **slots):
    """A quick fit's curves, for comparing two ways of giving one cohort."""
    outcome = ivw.VaryingCoefficient(formula, ivw.BSplines(4), smoothing=0)
    model = ivw.Model(outcome, visits=visits, uncertainty=None, **slots)
    return model.fit(data).coefficients["estimate"].values


def days(frame, **options):
    return ivw.VisitData(frame, **{"id": "id", "time": "t", "end": 730, **options})


def remedy(message, keyword):
    """The value that a message tells the user to give a keyword."""
    pattern = rf"""\b{keyword}=("[^"]*"|'[^']*'|\([^)]*\)|\[[^]]*\]|\{{[^}}]*\}})"""
    return ast.literal_eval(re.findall(pattern, str(message))[-1])
