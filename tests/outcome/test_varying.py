import numpy as np
import pytest
import statsmodels.genmod.families as families
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import ivw_longitudinal as ivw


def fitted(data, formula="y ~ x1 + x2", basis=None, smoothing=0, **options):
    outcome = ivw.VaryingCoefficient(formula, basis or ivw.BSplines(6), smoothing, **options)
    return outcome.fit(data, ivw.Weighting(data.frame["true_weight"].to_numpy()))[0]


def dense(fit, data):
    """The design matrix, weights that sum to one, and each term's unit penalty."""
    design, space = fit.design, fit.curves.space
    z = (design.x[:, :, None] * space.dense(design.time)[:, None]).reshape(len(design.y), -1)
    w = data.frame["true_weight"].to_numpy()[design.rows]
    w = w / w.sum()
    return z, w, [square * space.roughness(2) for square in w @ design.x**2]


def penalty(strengths, units):
    return block_diag(*(s * unit for s, unit in zip(strengths, units, strict=True)))


def test_fits_and_refits_match_dense_least_squares(cohort):
    strengths = [1e-5, 1e-3, 0]
    fit = fitted(cohort, smoothing=strengths)
    (z, w, units), design = dense(fit, cohort), fit.design

    def solve(multipliers):
        weighted = z.T * w * multipliers[design.subject]
        matrix = weighted @ z + penalty(strengths, units)
        return np.linalg.solve(matrix, weighted @ design.y).reshape(3, -1)

    draws = np.random.default_rng(0).exponential(size=(3, 60))
    assert_allclose(fit.curves.coefficients, solve(np.ones(60)), atol=1e-9)
    assert_allclose(fit.refit(draws), [solve(m) for m in draws], atol=1e-9)
    assert_allclose(fit.leave_one_out(), [solve(m) for m in 1 - np.eye(60)], atol=1e-9)


def gcv(fit, data, strengths):
    z, w, units = dense(fit, data)
    hat = z @ np.linalg.solve((z.T * w) @ z + penalty(strengths, units), z.T * w)
    return w @ (fit.design.y - hat @ fit.design.y) ** 2 / (1 - np.trace(hat) / len(w)) ** 2


def test_gcv_is_minimised_over_penalties_and_bases(cohort):
    fits = [
        fitted(cohort, basis=ivw.BSplines(k, o), smoothing="gcv") for k in (5, 9) for o in (3, 4)
    ]
    scores = [gcv(fit, cohort, fit.dataset["penalty"].values) for fit in fits]
    for change in np.exp(np.vstack([np.eye(3), -np.eye(3)])):
        assert gcv(fits[3], cohort, fits[3].dataset["penalty"].values * change) > scores[3] - 1e-9
    chosen = fitted(cohort, basis=ivw.BSplines([5, 9], [3, 4]), smoothing="gcv")
    assert_allclose(chosen.curves.coefficients, fits[np.argmin(scores)].curves.coefficients)


def test_cv_minimises_the_error_on_subjects_left_out(cohort):
    def loss(strength):
        fit = fitted(cohort, "y ~ 1", ivw.BSplines(10), strength)
        z, w, _ = dense(fit, cohort)
        without = fit.leave_one_out()[fit.design.subject, 0]
        return w @ (fit.design.y - (z * without).sum(axis=1)) ** 2

    best = fitted(cohort, "y ~ 1", ivw.BSplines(10), "cv").dataset["penalty"].item()
    assert loss(best) < min(loss(best * 1.5), loss(best / 1.5))


def test_constant_terms_are_one_column(cohort):
    fit = fitted(cohort, "y ~ x1 + constant(x2)")
    z, w, _ = dense(fit, cohort)
    z = np.column_stack([z[:, :12], fit.design.x[:, 2]]) * np.sqrt(w)[:, None]
    assert_allclose(
        fit.curves.coefficients[2], np.linalg.lstsq(z, fit.design.y * np.sqrt(w))[0][-1]
    )


def test_a_huge_penalty_leaves_straight_lines(cohort):
    curves = fitted(cohort, smoothing=1e12).curves.at(np.linspace(0, 10, 7))
    assert_allclose(np.diff(curves, 2), 0, atol=1e-6)


def test_quantile_knots():
    data = ivw.simulate(40, seed=0)
    breaks = fitted(data, basis=ivw.BSplines(7, knots="quantile")).curves.breaks
    assert_allclose(breaks, [0, *np.quantile(data.times, [0.25, 0.5, 0.75]), 10])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_each_family_recovers_the_truth(family):
    data = ivw.simulate(2500, seed=2, design="smooth", family=family, association=0.7)
    outcome = ivw.VaryingCoefficient("y ~ x1 + x2", family=family)
    model = ivw.Model(outcome, visits=data.scenario.visit_formula, uncertainty=None)
    error = model.fit(data).coefficients["estimate"] - data.truth()["beta"]
    assert (np.sqrt((error**2).mean("time")) < 0.1).all()


def test_family_objects_and_the_response_scale(pbc):
    def fit(family):
        return ivw.Model(ivw.VaryingCoefficient("I(bili > 2) ~ sex", family=family)).fit(pbc)

    logit, rows = fit(families.Binomial()), {"day": [100, 100], "sex": ["f", "m"]}
    assert logit.coefficients.equals(fit("binomial").coefficients)
    p = logit.predict(rows)["estimate"].values
    odds = p / (1 - p)
    assert_allclose(logit.at(100, scale="response")["estimate"][:, 0], [p[0], odds[1] / odds[0]])
    probit = fit(families.Binomial(families.links.Probit()))
    assert_allclose(probit.predict(rows)["estimate"], p, atol=0.03)


def test_impossible_outcomes_and_separation(pbc):
    with pytest.raises(ivw.DataError, match="'bili' must lie between 0 and 1.*subjects 1"):
        ivw.Model(ivw.VaryingCoefficient("bili ~ 1", family="binomial")).fit(pbc)
    with pytest.raises(ivw.ConvergenceError, match="separation"):
        ivw.Model(ivw.VaryingCoefficient("I(age > 50) ~ age", family="binomial")).fit(pbc)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_wide_model_leaves_subjects_out_exactly(correlated):
    data = ivw.simulate(500, seed=0, design="smooth", association=0.7)
    formula, basis = "y ~ x1 * x2 + constant(I(x1 ** 2))", ivw.BSplines(22)
    mixed = ivw.FunctionalMixed(formula, basis, 1e-6, 2, ivw.BSplines(6))
    fit = mixed.fit(data, None)[0] if correlated else fitted(data, formula, basis, 1e-6)
    assert_allclose(fit.leave_one_out(), fit.refit(1 - np.eye(500)), atol=1e-9)
