"""Tests the normalisation of log weights."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from wearcast_models.filters.weights import normalise


def test_normalising_agrees_with_scipy_over_the_whole_range():
    given = np.r_[np.linspace(-40, 0, 500), -300, -699, -701, -1e300, -np.inf] - 12_345.6
    log_weights, weights = given.copy(), np.empty(given.size)
    assert normalise(log_weights, weights) == pytest.approx(logsumexp(given), abs=1e-11)
    assert weights[:500] == pytest.approx(softmax(given)[:500], rel=1e-11, abs=0)
    assert weights[500:] == pytest.approx(softmax(given)[500:], rel=0.01, abs=1e-300)
    assert weights[-1] == 0


def test_a_nan_weight_is_not_hidden():
    assert np.isnan(normalise(np.array([0.0, np.nan, -1.0]), np.empty(3)))
