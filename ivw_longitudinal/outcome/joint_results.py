"""What a joint model reports besides its curves."""

import numpy as np
import xarray as xr
from scipy.special import chdtrc, stdtr

from ..data.visit_data import VisitData
from ..formulas.features import plain_term
from ..numerics import Array
from ..numerics.joint_fit import JointFit
from ..numerics.joint_likelihood import OUTCOME
from ..numerics.solves import sum_by
from ..protocols import Curves
from .joint_processes import Booked
from .joint_stage import Stage

_MOST_COMPONENTS = 12


def associations(stage: Stage, fit: JointFit, influence: Array, data: VisitData) -> xr.Dataset:
    """Each process's log rate ratios, per unit of the level, the current value and each term."""
    known, units = stage.structure.parameters, len(data.clusters)
    by_unit = sum_by(data.cluster_index, influence) * np.sqrt(units / max(units - 1, 1))
    se, either = np.linalg.norm(by_unit, axis=0), list[float]()
    rows: list[tuple[str, str, int, float]] = []
    for process in stage.processes:
        for name, label in (("level", "level"), ("current", "current value")):
            if (place := known.places.get(f"{process.name} {name}")) is not None:
                rows.append((process.name, label, place.start, stage.scale))
        first = known.places[f"{process.name} terms"].start
        for k, (term, spread) in enumerate(zip(process.history.terms, process.spread, strict=True)):
            rows.append((process.name, plain_term(term), first + k, spread))
        names = (f"{process.name} {name}" for name in ("level", "current"))
        own = [known.places[name].start for name in names if name in known.places]
        part = by_unit[:, own]
        wald = fit.theta[own] @ np.linalg.pinv(part.T @ part) @ fit.theta[own]
        either += [chdtrc(len(own), wald) if own else 1.0] * (len(rows) - len(either))
    places, scales = (
        np.array([row[2] for row in rows], dtype=int),
        np.array([row[3] for row in rows]),
    )
    found = {
        "association": fit.theta[places] / scales,
        "association_se": se[places] / scales,
        "dependence_p": np.array(either),  # Wald's test of the process's loadings together
        "association_p": 2 * stdtr(max(units - 1, 1), -abs(fit.theta / (se + 1e-300))[places]),
    }
    labels = {
        name: ("row", np.array([row[k] for row in rows], dtype=str))
        for k, name in enumerate(("process", "on"))
    }
    sizes = {
        "level_sd": known.number(fit.theta, "level", True) * stage.scale,
        "slope_sd": np.hypot(
            known.number(fit.theta, "slope", True), known.number(fit.theta, "tilt")
        )
        * stage.scale
        / stage.unit,
        "state_sd": known.number(fit.theta, "state", True) * stage.scale,
        "state_memory": known.number(fit.theta, "memory", True) * stage.unit,
        "noise_sd": known.number(fit.theta, f"{OUTCOME} noise", True) * stage.scale,
        "unrelated_frailty_sd": known.number(fit.theta, "visits own", True),
    }
    booked = any(isinstance(process, Booked) for process in stage.processes)
    return xr.Dataset(
        {k: ("row", v) for k, v in found.items()} | sizes, labels, {"booked": int(booked)}
    )


def components(stage: Stage, theta: Array) -> tuple[Curves, float]:
    """The leading components of the course's covariance, and the variance left as noise."""
    structure, (low, high) = stage.structure, stage.edges[[0, -1]]
    (a, g), rho = structure.loading(theta, OUTCOME), structure.rho(theta)
    covariance, root = a @ a.T, np.sqrt(np.diff(stage.edges) / (high - low))
    if rho is not None:
        distance = np.append(0, np.cumsum(-np.log(rho + 1e-300)))
        covariance += g * g * np.exp(-abs(distance[:, None] - distance))
    values, vectors = np.linalg.eigh(covariance * np.outer(root, root))
    kept = np.flatnonzero(values > 1e-8 * values[-1])[::-1][:_MOST_COMPONENTS]
    functions = vectors[:, kept] * np.sqrt(values[kept]) / root[:, None] * stage.scale
    noise = (
        structure.parameters.number(theta, f"{OUTCOME} noise", True) ** 2
        + values.sum()
        - values[kept].sum()
    )
    curves = Curves(
        np.vstack([functions[0], functions, functions[-1]]).T, np.array([low, *stage.times, high])
    )
    return curves, float(noise * stage.scale**2)
