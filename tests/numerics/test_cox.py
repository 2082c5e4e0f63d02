import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from ivw_longitudinal import ConvergenceError, DataError
from ivw_longitudinal.numerics.cox import CoxFit
from ivw_longitudinal.numerics.risk_sets import RiskSets


def brute_force(start, stop, event, x, coef, ties):
    """The log likelihood, score and information, one risk set at a time."""
    eta, loglik, score, information = x @ coef, 0.0, 0.0, 0.0
    for time in np.unique(stop[event]):
        at_risk, tied = (start < time) & (time <= stop), event & (stop == time)
        loglik, score = loglik + eta[tied].sum(), score + x[tied].sum(axis=0)
        for k in range(tied.sum()):
            share = k / tied.sum() if ties == "efron" else 0
            logs = (eta + np.log1p(-share * tied))[at_risk]
            p = softmax(logs)
            centred = x[at_risk] - p @ x[at_risk]
            loglik, score = loglik - logsumexp(logs), score - p @ x[at_risk]
            information = information + (centred.T * p) @ centred
    return loglik, score, information


def draw(seed, reach):
    """Waves of late entry at very different risks, with tied times."""
    rng = np.random.default_rng(seed)
    wave = rng.integers(5, size=300)
    x = rng.standard_normal((300, 2))
    start = 10.0 * wave + rng.integers(3, size=300)
    stop = start + np.minimum(np.ceil(3 * rng.exponential(np.exp(-x @ [1, -0.5]))), 7)
    x[:, 0] += reach * rng.permutation(np.linspace(-1, 1, 5))[wave]
    return start, stop, stop - start < 7, x


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("reach", [0, 30])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_matches_brute_force(seed, reach, ties):
    start, stop, event, x = draw(seed, reach)
    fit = CoxFit(RiskSets(start, stop, event), x, ["a", "b"], ties)
    assert np.ptp(x @ fit.coef) > (40 if reach else 0)
    loglik, score, information = brute_force(start, stop, event, x, fit.coef, ties)
    assert_allclose(fit.loglik, loglik, rtol=1e-10)
    assert_allclose(np.linalg.solve(information, score), 0, atol=1e-8)
    assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-7)
    assert_allclose(fit.expected().sum(), event.sum())


def test_closed_form():
    # The likelihood is r / ((2r + 1)(r + 1)), which peaks at r = 1/√2.
    sets = RiskSets(np.zeros(3), np.array([1.0, 2, 3]), np.array([True, True, False]))
    assert_allclose(CoxFit(sets, np.array([[1.0], [0], [1]]), ["x"]).coef, -np.log(2) / 2)


def test_separation_and_collinearity_are_named():
    start, stop, event, x = draw(0, 0)
    sets = RiskSets(start, stop, event)
    with pytest.raises(ConvergenceError, match="'flag'.*diverge"):
        CoxFit(sets, np.column_stack([x[:, 0], event]), ["a", "flag"])
    with pytest.raises(DataError, match="'a', 'twice'.*collinear"):
        CoxFit(sets, np.column_stack([x, 2 * x[:, 0]]), ["a", "b", "twice"])
