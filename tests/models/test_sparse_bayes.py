"""Tests that sparse Bayesian regression selects the true basis functions."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from wearcast_models.sparse_bayes import fit_sparse

NOISE_VARIANCE = 0.01


def problem(max_count=40):
    random = np.random.default_rng(0)
    design = np.column_stack((np.ones(150), random.normal(size=(150, 30))))
    targets = 2 + design[:, [4, 11, 20]] @ [1.5, -0.7, 0.3] + random.normal(0, 0.1, 150)
    return (
        design,
        targets,
        fit_sparse(design.T @ design, design.T @ targets, NOISE_VARIANCE, 1, max_count),
    )


def test_the_true_functions_are_kept_and_most_others_are_not():
    *_, fit = problem()
    weights = dict(zip(fit.kept.tolist(), fit.weights, strict=True))
    assert [weights.pop(k) for k in (0, 4, 11, 20)] == pytest.approx([2, 1.5, -0.7, 0.3], abs=0.03)
    assert len(weights) < 12
    assert max(map(abs, weights.values())) < 0.03


def test_no_single_precision_can_be_changed_for_better_evidence():
    design, targets, fit = problem()

    def log_evidence(variances):
        covariance = NOISE_VARIANCE * np.eye(150) + (design * variances) @ design.T
        return multivariate_normal.logpdf(targets, cov=covariance, allow_singular=True)

    variances = np.zeros(31)
    variances[fit.kept] = 1 / fit.precisions
    variances[0] = 100
    best = log_evidence(variances)
    for index in range(1, 31, 3):
        for other in (0, 1e-4, variances[index] * 3):
            assert log_evidence(np.where(np.arange(31) == index, other, variances)) < best + 0.05


def test_a_cap_keeps_the_strongest():
    assert problem(max_count=3)[2].kept.tolist() == [0, 4, 11]
