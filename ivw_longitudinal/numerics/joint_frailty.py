"""The joint likelihood of visits and outcomes that share a frailty.

The frailty is exp(σ w), where w has the log-gamma law of shape q (Prentice 1974): so it is gamma
if q = σ, and lognormal if q = 0. Given w, the random effects are normal about Θ h(w), with
h = (exp(κ w) - 1) / κ standardised: linear in the frailty if κ = σ, and in its log if κ = 0. κ is
held to about that range: left free, it would follow the outcome's own skew, and carry that out to
subjects who are never seen. The effects are integrated out exactly, and w by quadrature.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, exprel, softmax

from .._utils.parallel import with_progress
from ..errors import ConvergenceError
from . import Array
from .frailty import Frailty, FrailtyFit, VisitCounts, differentiate
from .reduced_rank import invert_stack
from .subject_terms import SubjectTerms

# The nodes reach further to the left, where a log-gamma law has its long tail.
_NODES = np.concatenate([np.arange(-9, -3.2, 0.5), np.arange(-3, 3.6, 0.25), [4, 4.5, 5]])
# Weak normal priors, as (mean, standard deviation), in standard units. They matter only where the
# data say nothing, as of Θ when there is no frailty.
_PRIORS = {
    "visits": (0, 10),
    "sigma": (0, 3),
    "shape": (0.3, 0.7),
    "kappa": (0, 2),
    "loadings": (0, 1),
    "root": (0, 2),
    "noise": (0, 5),
    "mean": (0, 10),
}


def _quadrature(shape: float, kappa: float) -> tuple[Array, Array]:
    """Each node's log weight, from the density exp(-(exp(q w) - 1 - q w) / q²); and h there."""
    u = shape * _NODES
    remainder = np.where(abs(u) < 1e-3, 0.5 + u / 6 + u * u / 24, (exprel(u) - 1) / (u + (u == 0)))
    log_weight = np.log(np.gradient(_NODES)) - _NODES**2 * remainder
    log_weight -= np.log(np.exp(log_weight).sum())
    weight, h = np.exp(log_weight), _NODES * exprel(kappa * _NODES)
    h -= weight @ h
    return log_weight, h / np.sqrt(weight @ h**2)


def _times(stack: Array, other: Array) -> Array:
    """The product stack @ other, as one large product, which is faster than many small ones."""
    return (stack.reshape(-1, len(other)) @ other).reshape(*stack.shape[:2], *other.shape[1:])


def _congruent(stack: Array, matrix: Array) -> Array:
    """Mᵀ A M for each symmetric A of a stack."""
    return _times(_times(stack, matrix).transpose(0, 2, 1), matrix)


class JointLikelihood:
    """Rows are sorted by subject, and `y` is standardised.

    `z` has the terms with random effects, the level first. The frailty moves those in `shared`.
    Each effect has a variance of its own. Those up to the last that is shared also have a
    covariance with the level.
    """

    def __init__(self, visits: VisitCounts, mean: SubjectTerms, z: Array, shared: Array, y: Array):
        self.visits, self.mean, self.shared, self.y = visits, mean, shared, y
        n, size, subject = mean.shape[0], z.shape[1], mean.subject
        self.z, self.rows = SubjectTerms.dense(z, subject, n), np.bincount(subject, minlength=n)
        self.gram = np.stack([self.z.sums(column) for column in z.T], axis=1)
        linked = np.arange(1, shared[-1] + 1)
        self.free = np.append(np.arange(size), linked), np.append(np.arange(size), 0 * linked)
        sizes = [len(visits.start), 1, 1, 1, len(shared), len(self.free[0]), 1, mean.shape[1]]
        self.edges = np.cumsum(sizes)[:-1]
        self.centre, spread = np.repeat(np.array(list(_PRIORS.values()), float), sizes, axis=0).T
        self.precision, self.loglik = spread**-2, -np.inf
        self._last: tuple[bytes, tuple[Array, ...]] = b"", ()

    def start(self) -> Array:
        """A first guess, from moments."""
        count, expected = self.visits.count, self.visits.expected(self.visits.start)[0]
        excess = np.sum((count - expected) ** 2 - count) / (expected @ expected)
        sigma, gram = np.sqrt(np.log1p(np.clip(excess, 0.05, 3))), self.mean.gram()
        coef = np.linalg.solve(gram + np.eye(len(gram)), self.mean.matrix.T @ self.y)
        sd = np.std(self.y - self.mean.matrix @ coef)
        root = sd * np.where(self.free[0] == self.free[1], 0.2 + 0.3 * (self.free[0] == 0), 0)
        others = np.zeros(len(self.shared)), root, [np.log(0.3 * sd**2 + 1e-12)], coef
        return np.concatenate([self.visits.start, [sigma, 0.3, 0], *others])

    def _covariance(self, entries: Array, noise: float) -> tuple[Array, ...]:
        """The parts of the likelihood that depend on the random effects' covariance, L Lᵀ.

        They are L; for each subject, with S = ZᵀZ, the matrices M = L (noise + Lᵀ S L)⁻¹ Lᵀ, S M
        and Zᵀ V⁻¹ Z, the trace of S M, and the slope of log|V| / 2 in L; and Σ log|V / noise|.
        """
        if (key := np.append(entries, noise).tobytes()) != self._last[0]:
            gram, root = self.gram, np.zeros(self.gram.shape[1:])
            root[self.free] = entries

            inner = _congruent(gram, root) / noise + np.eye(len(root))
            inverse, log_determinant = invert_stack(inner)
            blup_map = _congruent(inverse, root.T) / noise
            hat = gram @ blup_map
            precision, trace = (gram - hat @ gram) / noise, np.einsum("naa->n", hat)
            log_det_slope = _times(precision, root)[:, *self.free]
            parts = root, blup_map, hat, precision, trace, log_det_slope, log_determinant
            self._last = key, tuple(map(np.asarray, parts))
        return self._last[1]

    def equations(self, parameters: Array) -> tuple[Array, Frailty]:
        """Each subject's score contributions, and the frailty. Also sets `loglik`.

        By Fisher's identity, a score is the posterior mean over w of the score given w.
        """
        blocks = np.split(parameters, self.edges)
        rates, (sigma,), (shape,), (logit_kappa,), loadings, entries, (log_noise,), coef = blocks
        noise, count, theta = np.exp(log_noise), self.visits.count, np.zeros(self.z.shape[1])
        parts = self._covariance(entries, noise)
        root, blup_map, hat, precision, trace, log_det_slope, log_determinant = parts
        theta[self.shared], residual = loadings, self.y - self.mean.matrix @ coef
        cross, (expected, slopes) = self.z.sums(residual), self.visits.expected(rates)
        score = (cross - np.einsum("nab,nb->na", hat, cross)) / noise
        information = _times(precision, theta)
        share = expit(logit_kappa)
        # κ / σ runs from -0.2 to 1.2, so that both 0 and 1 lie inside its range.
        kappa = sigma * (1.4 * share - 0.2)
        (log_weight, h), eta = _quadrature(shape, kappa), np.exp(sigma * _NODES)
        # Given w, the log likelihood is linear in four functions of it.
        sufficient = np.column_stack([score @ theta, -information @ theta / 2, count, -expected])
        log_post = sufficient @ np.array([h, h * h, sigma * _NODES, eta]) + log_weight
        top = log_post.max(axis=1, keepdims=True)
        mass = np.exp(np.maximum(log_post - top, -200))
        total = mass.sum(axis=1, keepdims=True)
        squares = residual @ residual - np.sum(np.einsum("nab,nb->na", blup_map, cross) * cross)
        self.loglik = float(
            np.sum(np.log(total) + top)
            + self.visits.observed.sum(axis=0) @ rates
            - (squares / noise + len(residual) * log_noise + log_determinant) / 2
        )
        # The slopes of the quadrature in q and κ, by central differences.
        up, down = _quadrature(shape + 1e-5, kappa), _quadrature(shape - 1e-5, kappa)
        by_shape, h_by_shape = np.subtract(up, down) / 2e-5
        up, down = _quadrature(shape, kappa + 1e-5), _quadrature(shape, kappa - 1e-5)
        h_by_kappa = (up[1] - down[1]) / 2e-5
        functions = [h, h * h, eta, _NODES, _NODES * eta, by_shape]
        functions += [h_by_shape, h * h_by_shape, h_by_kappa, h * h_by_kappa]
        means = mass @ np.transpose(functions) / total
        mean_h, mean_h2, mean_eta = means[:, :1], means[:, 1:2], means[:, 2:3]
        centred, var_h = score - information * mean_h, mean_h2 - mean_h**2
        errors = residual - self.z.own(theta * mean_h + centred @ root @ root.T)
        unexplained = theta - information @ root @ root.T
        rows, columns = self.free
        inflation = np.sum(np.einsum("nab,nb->na", self.gram, unexplained) * unexplained, axis=1)
        squared = np.bincount(self.mean.subject, errors**2, len(count)) + var_h[:, 0] * inflation
        by_kappa = sufficient[:, 0] * means[:, 8] + 2 * sufficient[:, 1] * means[:, 9]
        scores = [
            self.visits.observed - mean_eta * slopes,
            count * means[:, 3] - expected * means[:, 4] + by_kappa * (1.4 * share - 0.2),
            means[:, 5] + sufficient[:, 0] * means[:, 6] + 2 * sufficient[:, 1] * means[:, 7],
            by_kappa * sigma * 1.4 * share * (1 - share),
            (score * mean_h - information * mean_h2)[:, self.shared],
            centred[:, rows] * (centred @ root)[:, columns]
            + var_h * information[:, rows] * (information @ root)[:, columns]
            - log_det_slope,
            (squared / noise - self.rows + trace) / 2,
            self.mean.sums(errors) / noise,
        ]
        weight = softmax(log_weight)
        eta = eta / (weight @ eta) - 1
        moments = np.append(weight @ eta**2, weight @ (eta * h) * loadings)
        frailty = Frailty(mean_h[:, 0], loadings, rates[: self.visits.terms], moments)
        return np.column_stack(scores), frailty

    def objective(self, parameters: Array) -> tuple[float, Array]:
        """Minus the log posterior, and its gradient."""
        with np.errstate(all="ignore"):
            gradient = self.equations(parameters)[0].sum(axis=0)
        if not (np.isfinite(self.loglik) and np.isfinite(gradient).all()):
            return 1e300, np.zeros(len(parameters))
        deviation = parameters - self.centre
        prior_slope = self.precision * deviation
        return prior_slope @ deviation / 2 - self.loglik, prior_slope - gradient


def _bfgs(model: JointLikelihood, start: Array, steps: int) -> tuple[Array, Array]:
    """BFGS, preconditioned by the outer product of the scores. Also gives that product."""
    scores = model.equations(start)[0]
    scores -= scores.mean(axis=0)
    outer = scores.T @ scores + np.diag(model.precision + 10)
    units = np.linalg.inv(np.linalg.cholesky(outer)).T

    def objective(u: Array) -> tuple[float, Array]:
        value, gradient = model.objective(start + units @ u)
        return value, gradient @ units

    ticks = iter(with_progress(range(steps), None, "Frailty model"))
    bfgs = {"method": "BFGS", "jac": True, "options": {"gtol": 2e-3, "maxiter": steps}}
    found = minimize(objective, np.zeros(len(start)), callback=lambda _: next(ticks, None), **bfgs)
    return start + units @ found.x, outer


def fit_joint(model: JointLikelihood) -> FrailtyFit:
    """Find the posterior mode, and the influence functions, information⁻¹ × score."""
    parameters = _bfgs(model, model.start(), 10)[0]
    for _ in range(3):
        parameters, outer = _bfgs(model, parameters, 400)
        scale = outer.diagonal() ** -0.5
        jacobian, slopes = differentiate(model.equations, parameters, 1e-4 * scale)
        information = np.diag(model.precision) - (jacobian + jacobian.T) / 2
        values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
        vectors *= scale[:, None]
        # No direction is less certain than its prior says.
        inverse = vectors / np.maximum(abs(values), model.precision @ vectors**2) @ vectors.T
        gradient = model.objective(parameters)[1]
        # The Newton decrement: the mode is then within a quarter of a standard error.
        if gradient @ inverse @ gradient < 0.05:
            scores, estimate = model.equations(parameters)
            return FrailtyFit(estimate, slopes, (scores - scores.mean(axis=0)) @ inverse)
    raise ConvergenceError(
        "The joint model of visits and outcomes did not converge. Give it fewer terms, as with "
        "terms='Intercept', or use method='liang'."
    )
