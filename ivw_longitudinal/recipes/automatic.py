"""The whole analysis, with sound defaults."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.validation import check_choice, check_flag, check_fraction, resolve_seed
from ..data.visit_data import VisitData
from ..diagnostics.values import guard_values
from ..diagnostics.verdict import Verdict
from ..errors import DataError, IVWError, ModelError, listing, warn
from ..fit import Fit
from ..formulas.terms import check_formula
from ..formulas.treatments import with_treatments
from ..model import Model
from ..protocols import OutcomeModel, VisitModel
from .analysis import Analysis
from .building import ESTIMATORS, USUAL, build
from .departures import VISITS, Departures
from .fits import Fits
from .preparing import population, prepare
from .reasons import explain
from .reuse import unfitted
from .rule import RULE, gather_facts
from .verdict import with_verdict


def analyse(
    data: VisitData,
    formula: str,
    *,
    dropout: str | None = None,
    treatment: str | None = None,
    history: Sequence[Any] = (),
    family: str | None = None,
    estimators: Sequence[str] | Mapping[str, OutcomeModel | Model] | None = None,
    sensitivity: bool = True,
    seed: int | np.random.Generator | None = None,
    ci_prob: float = 0.95,
    n_jobs: int | None = None,
    visits: str | VisitModel | None = None,
    checks: Sequence[Callable[[Fit, VisitData], Verdict]] = (),
    among: str | None = None,
) -> Analysis:
    """Build the weight models, fit the estimators, check them, and say which fit to report.

    By default the visit model is an `AutoIntensity` of the outcome, the formula's columns and the
    events. Missing outcomes get a `Measurement` model. The weighted fit is reported unless its
    checks fail or visits are booked; the rule never looks at the effect. If the data have no stays,
    bursts of visits are taken to be stays. Unplanned visits are analysed too if their values are
    shown to be like those of the planned ones.

    Parameters
    ----------
    data : VisitData
        The visits.
    formula : str
        One outcome and its covariates, as in `VaryingCoefficient`.
    dropout : str, optional
        True for subjects who left early, such as ``"status == 1"``, but not for those whose records
        merely closed. The means are then those had nobody dropped out.
    treatment : str, optional
        A treatment that was not randomised, with its confounders: ``"arm ~ age + sex"``. Given its
        column alone, the confounders are the other baseline columns of `formula` and `history`.
        If it starts or stops during follow-up, `GEstimation` is reported. That is also done without
        this argument, if earlier outcomes predict its changes or `history` is given.
    history : list of str, optional
        Further columns that may bring people in, make them leave, or prompt a change of treatment.
    family : {"gaussian", "binomial", "poisson", "gamma"}, optional
        By default binomial for an outcome of 0 and 1, and otherwise Gaussian.
    estimators : list of str, or dict, optional
        Those to fit besides ``"weighted"``, among ``"unweighted"``, ``"augmented"``, ``"mixed"``,
        ``"joint"``, ``"frailty"`` and ``"g_estimation"``. By default the first four, where they
        apply. Any that the rule calls for is fitted too. A dict adds your own to the default ones,
        by name: an outcome model gets the same weights, and a whole `Model` is fitted as it is.
        They are checked and compared, but the rule never chooses them.
    sensitivity : bool
        See how the reported fit changes if visits, or dropout, also depend on the current outcome.
    seed, ci_prob
        As in `Model.fit`.
    n_jobs : int, optional
        As in `SubjectBootstrap`.
    visits : str or visit model, optional
        Your own visit model, as in `Model`. The rule turns to another estimator only if its
        `Weighting` declares ``among`` and has no ``target``.
    checks : list of callables
        Checks of your own, as in `Model`, for every fit. They do not affect the rule.
    among : {"followed", "alive", "everyone"}, optional
        Whose mean every estimator gives, as in `Model`. By default "alive" if the data have
        ``death``; otherwise "everyone" if `dropout` is given, and "followed" if it is not.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> data = ivw.VisitData(ivw.load_dataset("pbcseq"), id="id", time="day", end="futime")
    >>> analysis = ivw.analyse(data, "log(bili) ~ trt + age", seed=1)
    >>> analysis.choice, list(analysis.fits)
    ('weighted', ['unweighted', 'weighted', 'augmented', 'mixed', 'joint'])
    """
    if not isinstance(data, VisitData):
        raise DataError(
            f"analyse takes a VisitData first, not {type(data).__name__}. Write ivw.analyse("
            "ivw.VisitData(frame, id=..., time=..., end=...), 'y ~ arm')."
        )
    check_fraction("ci_prob", ci_prob)
    check_choice("family", family, (None, "gaussian", "binomial", "poisson", "gamma"))
    check_flag("sensitivity", sensitivity)
    own = dict(estimators) if isinstance(estimators, Mapping) else {}
    if taken := [name for name in own if name in ESTIMATORS or not isinstance(name, str)]:
        raise ModelError(
            f"In estimators, {listing(taken)} cannot be the name of your own model. Choose a name "
            "that is text, and is not that of a built-in estimator."
        )
    usual = estimators is None or isinstance(estimators, Mapping)
    wanted = USUAL if usual else np.atleast_1d(np.asarray(estimators, object)).tolist()
    if unknown := [name for name in wanted if name not in ESTIMATORS]:
        raise ModelError(
            f"There is no estimator {listing(unknown)}. Choose from {listing(ESTIMATORS)}, or give "
            "your own in a dict, as in estimators={'mine': MyOutcome('y ~ arm')}."
        )
    history = [history] if isinstance(history, str) else history
    check_formula(formula, response=True)
    among = population(among, dropout, data)
    data, notes, calls = prepare(data, formula)
    data = with_treatments([formula], data)
    with guard_values(formula, data) as doubts:
        plan = build(
            data._asking(among), formula, dropout, treatment, history, family, visits, own, checks
        )
        fits = Fits(plan, data, resolve_seed(seed), ci_prob, n_jobs)
        if visits is not None and "weighted" in fits.failures:  # the user's own fault is not hidden
            raise fits.failures["weighted"]
        fits.add(["weighted", *wanted, *own])
        facts = gather_facts(fits.get, fits.dependence, plan, fits.replaceable)
        row = next((row for row in RULE if row.holds(facts) and fits.whole(row.estimator)), None)
        if row is None:
            raise fits.failures["weighted"]
    name, reason = row.estimator, explain(row.reason, facts, fits.done[row.estimator])
    for lost in own.keys() & fits.failures.keys():
        warn(fits.note(lost))
    notes += [*plan.notes, *map(fits.note, fits.failures)]
    joint = fits.dependence() if "joint" in fits.done else None
    if "joint" in fits.done and fits.sample is not data:
        notes.append(
            f"To save time, the joint model was fitted to {fits.sample.n_subjects:,} of the "
            "subjects. To fit it to all, write analysis.models['joint'].fit(data)."
        )
    departures = None
    if sensitivity:
        try:
            weighted = fits.models["weighted"] if "weighted" in fits.done else None
            departures = Departures.of(
                fits.done[name], fits.done.get("weighted"), weighted, plan.design, data
            )
            if joint and joint.on_current:
                departures = departures.with_joint(fits.done["joint"], joint.phi, name == "joint")
        except IVWError as error:
            notes.append(f"The sensitivity analysis could not be run. {error}")
    fits.done[name] = with_verdict(name, fits.done, fits.failures.get("weighted"), joint)
    for message in fits.done[name].warnings:
        if message not in (*data.warnings, *doubts):
            warn(message)
    done = {name: fits.done[name] for name in (*ESTIMATORS, *own) if name in fits.done}
    models = {name: unfitted((fits if name == "joint" else plan).models[name]) for name in done}
    curves = departures.dataset(VISITS) if departures else None
    return Analysis(name, reason, done, models, curves, tuple(notes), departures, calls)
