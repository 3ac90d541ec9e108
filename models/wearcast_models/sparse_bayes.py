"""Fits sparse Bayesian linear regression by fast marginal likelihood (Tipping and Faul 2003).

Every basis function has a Gaussian prior on its weight, with a precision of its own. For one
function at a time, the precision that maximises the evidence has a closed form, and is often
infinite: the function is then left out. Only the Gram matrix is needed, so the cost of a step does
not depend on the number of samples.
"""

from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Ints

_MAX_STEPS = 400
_MIN_GAIN_NATS = 0.02
# The prior precision of the functions that are always kept, relative to the data's: nearly flat.
_FLAT_PRIOR = 1e-9


@dataclass(frozen=True)
class SparseFit:
    """Holds the posterior of a sparse regression's weights, for the basis functions it selected.

    `kept` holds their indices, `precisions` their prior precisions, and `weights` and `covariance`
    the mean and covariance of the Gaussian posterior.
    """

    kept: Ints
    precisions: Floats
    weights: Floats
    covariance: Floats


def fit_sparse(
    gram: Floats, projection: Floats, noise_variance: float, fixed_count: int, max_count: int
) -> SparseFit:
    """Select basis functions and fit their weights by sparse Bayesian regression.

    `gram` is ΦᵀΦ and `projection` is Φᵀy, for a design matrix Φ and targets y, whose noise has
    `noise_variance`. The first `fixed_count` functions are always kept, and at most `max_count` are
    kept in all.
    """
    gram, projection = gram / noise_variance, projection / noise_variance
    precisions = np.full(projection.size, np.inf)
    precisions[:fixed_count] = _FLAT_PRIOR * np.maximum(gram.diagonal()[:fixed_count], 1)
    for _ in range(_MAX_STEPS):
        fit = _posterior(gram, projection, precisions)
        best, gains = _best_precisions(gram, projection, precisions, fit)
        gains[:fixed_count] = 0
        if fit.kept.size >= max_count:
            gains[np.isinf(precisions)] = 0
        chosen = int(gains.argmax())
        if gains[chosen] < _MIN_GAIN_NATS:
            break
        precisions[chosen] = best[chosen]
    return _posterior(gram, projection, precisions)


def _posterior(gram: Floats, projection: Floats, precisions: Floats) -> SparseFit:
    kept = np.flatnonzero(np.isfinite(precisions))
    precision = gram[np.ix_(kept, kept)] + np.diag(precisions[kept])
    covariance = np.linalg.inv(precision).astype(np.float64, copy=False)
    return SparseFit(kept, precisions[kept], covariance @ projection[kept], covariance)


def _best_precisions(
    gram: Floats, projection: Floats, precisions: Floats, fit: SparseFit
) -> tuple[Floats, Floats]:
    """Return each function's best precision with the others fixed, and the log evidence gained."""
    cross = gram[:, fit.kept]
    sparsity = gram.diagonal() - ((cross @ fit.covariance) * cross).sum(axis=1)
    quality = projection - cross @ fit.weights
    # For a kept function, both are defined with its own part taken out of the model.
    variances = fit.covariance.diagonal()
    sparsity[fit.kept] = 1 / variances - fit.precisions
    quality[fit.kept] = fit.weights / variances
    is_new_direction = sparsity > 1e-9 * gram.diagonal()
    sparsity = np.where(is_new_direction, sparsity, 1.0)
    excess = np.where(is_new_direction, quality**2 - sparsity, 0.0)
    best = np.divide(sparsity**2, excess, out=np.full(excess.size, np.inf), where=excess > 0)

    def log_evidence(precision: Floats) -> Floats:
        return 0.5 * (quality**2 / (precision + sparsity) - np.log1p(sparsity / precision))

    return best, np.where(is_new_direction, log_evidence(best) - log_evidence(precisions), 0.0)
