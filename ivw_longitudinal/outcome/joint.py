"""One joint model of the outcome, the visits, death and dropout."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from .._utils.validation import check_choice
from .._utils.wording import joined
from ..data.visit_data import VisitData
from ..errors import ModelError, warn
from ..formulas.design import Design
from ..formulas.terms import check_formula
from ..numerics.joint_fit import fit_joint_model
from ..numerics.spline_rows import SplineRows
from ..parts.declaration import CURRENT_VALUE, FRAILTY, LIMITS, PAST_OUTCOMES
from ..protocols import Declaration, FittedOutcome, Weighting
from .basis import BSplines
from .curve_fit import CurveFitter, check_curve_settings
from .families import check_domain, family_extras, fit_curves, resolve_family
from .joint_courses import Courses
from .joint_results import associations, components
from .joint_stage import Stage, set_up
from .mixed import for_dropout

_LATENT, _LOADINGS = ("level", "slope", "state"), ("level", "current")
_PARTS = {
    "level": "a random level",
    "slope": "a random slope",
    "state": "an Ornstein-Uhlenbeck process",
}


@dataclass(frozen=True)
class JointModel:
    """A joint model, in which visits, death and dropout may depend on the outcome's true value.

    Subject i's true course is f(t) = β(t)ᵀx + level + slope × t + state(t), where the state drifts
    and returns (an Ornstein-Uhlenbeck process). Each further process has the log intensity

        a(t) + γᵀ history + φ₁ × level + φ₂ × f(t).

    Visits also have a frailty that is unrelated to the outcome. If they are booked, the log of each
    gap is modelled instead, with no φ₂. The likelihood is approximated variationally, in time and
    memory that grow linearly. The curves are then the mean of the subjects' predicted courses,
    among those whom the `Model` asks about; by default, had nobody left or died.

    φ₂ is identified by the model of the course, and not by the design of the study. A different
    covariance would give a different value, so report it beside a weighted fit.

    Parameters
    ----------
    formula : str
        As in `VaryingCoefficient`. Covariates must be constant within subjects.
    visits, death, dropout : str, optional
        The history that each process depends on, as in `CoxIntensity`; "1" for none. A process that
        is left out is taken to depend only on the outcome's recorded values and the covariates.
    event : str, optional
        True for those who dropped out. By default everyone whose follow-up ends early while alive.
    latent : list of {"level", "slope", "state"}
        The parts of each subject's course.
    loadings : list of {"level", "current"}
        Which of φ₁ and φ₂ to estimate. By default both; without a state, φ₂ alone. With φ₂ alone, a
        lasting trait that brings people in is over-corrected.
    family : {"gaussian", "binomial", "poisson"}
        Of the outcome given f(t). Counts may be overdispersed, as a negative binomial. A Gaussian
        value may be known only to be beyond one of the data's ``limits``. The curves are those of
        the population's mean, whatever the link.
    basis, smoothing
        As in `VaryingCoefficient`.
    predictors : str, optional
        Recorded events that shift the outcome, such as flares, as in `Augmented`. Without them, an
        event that raises both the outcome and the visits would pass for dependence on the current
        value. They are averaged over, so the curves keep their meaning.

    References
    ----------
    Wulfsohn, M. S. and Tsiatis, A. A. (1997). A joint model for survival and longitudinal data
    measured with error. Biometrics 53, 330-339.

    Henderson, R., Diggle, P. and Dobson, A. (2000). Joint modelling of longitudinal measurements
    and event time data. Biostatistics 1, 465-480.

    Ormerod, J. T. and Wand, M. P. (2012). Gaussian variational approximate inference for
    generalized linear mixed models. Journal of Computational and Graphical Statistics 21, 2-17.

    Examples
    --------
    The hazard ratio of death, for a bilirubin that is 2.7 times as high today:

    >>> pbc = ivw.load_dataset("pbcseq")
    >>> data = ivw.VisitData(pbc, id="id", time="day", end="futime", death="status > 0")
    >>> outcome = ivw.JointModel("log(bili) ~ sex", death="sex", latent=["level", "slope"])
    >>> found = ivw.Model(outcome).fit(data, seed=1).associations()
    >>> round(found.loc[("death", "current value"), "ratio"].item(), 1)
    3.5
    """

    formula: str
    visits: str | None = None
    death: str | None = None
    dropout: str | None = None
    event: str | None = None
    latent: Sequence[str] = _LATENT
    loadings: Sequence[str] | None = None
    family: str = "gaussian"
    basis: BSplines = field(default_factory=BSplines)
    smoothing: str | float | Sequence[float] = "auto"
    predictors: str | None = None

    def __post_init__(self) -> None:
        check_curve_settings(self, ("auto", "cv"))
        check_choice("family", self.family, ("gaussian", "binomial", "poisson"))
        for formula in (self.visits, self.death, self.dropout, self.predictors):
            if formula is not None:
                check_formula(formula, response=False)
        for name, choices in (("latent", _LATENT), ("loadings", _LOADINGS)):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, (given,) if isinstance(given, str) else tuple(given))
                for item in getattr(self, name):
                    check_choice(name, item, choices)
        if not self.latent:
            raise ModelError("latent needs at least one of 'level', 'slope' and 'state'.")
        if self.event is not None and self.dropout is None:
            raise ModelError("event says who dropped out. Give dropout too, such as dropout='1'.")

    def fit(self, data: VisitData, weights: Weighting | None) -> list[FittedOutcome]:
        """Fit each outcome of the formula."""
        if weights is not None and not (
            data.among == "alive" and self.dropout is None and for_dropout(weights, data)
        ):
            raise ModelError(
                "JointModel has its own models of visits, death and dropout, so weights would "
                "correct twice. Move those formulas into it, as in JointModel(formula, "
                "visits=...). It cannot use weights for treatment or for missing outcomes; adjust "
                "for confounders in its formula instead."
            )
        if self.visits is not None and data._at_home() is not None:
            warn(
                "Stays in hospital are brief beside the joint model's cells of time, so its "
                "curves may be biased. Write in_hospital='exclude' in the data."
            )
        usual = _LOADINGS if "state" in self.latent else ("current",)
        model = replace(self, loadings=usual if self.loadings is None else self.loadings)
        return [model._fit(d, data, weights) for d in Design.from_formula(self.formula, data)]

    def _fit(self, design: Design, data: VisitData, weights: Weighting | None) -> FittedOutcome:
        check_domain(family := resolve_family(self.family), design, data)
        lines = (self.basis.n_basis, self.basis.order) == (2, 2)  # they need no smoothing
        smoothing = 0.0 if lines and self.smoothing == "auto" else self.smoothing
        fitter = CurveFitter(design, data, np.ones(len(design.y)), self.basis, smoothing)
        with fitter.explaining_singularity():
            stage = set_up(self, self.family, fitter)
        courses = Courses(stage, fitter, weights)
        first = fit_joint_model(stage.blocks, courses.summary)
        influence = np.zeros((data.n_subjects, len(first.theta)))
        influence[np.concatenate([block.subjects for block in stage.blocks])] = first.influence
        rows, subject, cell, at_visits, own = courses.observations(first.theta)
        shifts = {
            space: influence
            @ np.einsum("pkt,kb->ptb", first.slopes, space.dense(stage.times)).reshape(
                len(first.theta), -1
            )
            for space in fitter.spaces
        }
        bases = [SplineRows(space, stage.times[cell], subject, data.n_subjects) for space in shifts]
        with fitter.explaining_singularity():
            smoothed = fit_curves(fitter, bases, family, replace(rows, shifts=shifts))
        extras = family_extras(family)
        if family is None:
            extras["components"], extras["noise_variance"] = components(stage, first.theta)
        fit = fitter.result(smoothed, declaration=self._declaration(stage, data), **extras)
        if family is None and not courses.restoring and not stage.blocks[0].predictors[0].size:
            # With few subjects in a group the sandwich can be far too small, so the model's own
            # covariance is its floor.
            mapping = np.kron(fitter.scaled(np.eye(len(design.terms))), np.eye(stage.space.size))
            mapping = stage.scale * mapping @ stage.structure.expand
            floor = mapping @ first.shortfall(stage.structure.parameters.places["mean"]) @ mapping.T
            allowance = 0 if fit.bias_covariance is None else fit.bias_covariance
            fit = replace(fit, bias_covariance=floor + allowance)
        assert fit.dataset is not None
        tables = [fit.dataset, associations(stage, first, influence, data), own]
        dataset = xr.merge(tables, combine_attrs="no_conflicts")
        return replace(fit, dataset=dataset, own_part=at_visits - fit._fitted)

    def _declaration(self, stage: Stage, data: VisitData) -> Declaration:
        names, known = (
            [process.name for process in stage.processes],
            stage.structure.parameters.places,
        )
        current = [name for name in names if f"{name} current" in known]
        methods = (
            "Time-varying effects were modelled with penalised splines in a "
            f"{'joint model of the outcome and ' + joined(names) if names else 'mixed model'}, in "
            f"which each subject's true course had {joined(_PARTS[part] for part in self.latent)} "
            "(Henderson, Diggle and Dobson 2000). It was fitted by Gaussian variational "
            "approximation, and the subjects' predicted courses were averaged."
        )
        if current:
            methods += (
                f" The rate of {joined(current)} could depend on the current true value. That "
                "dependence is identified by the model of the course, and not by the study's "
                "design."
            )
        allows = {
            PAST_OUTCOMES: True,
            FRAILTY: "visits" in names,
            CURRENT_VALUE: current,
            LIMITS: self.family == "gaussian",
        }
        among = data.among or "everyone"
        return Declaration(
            "a joint model",
            methods,
            "mean",
            among=among,
            leaving=(self.event or "an early end") if self.dropout else "",
            smooth=True,
            allows_for=tuple(k for k, v in allows.items() if v),
        )
