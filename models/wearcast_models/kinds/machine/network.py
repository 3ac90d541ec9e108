"""Small neural networks that give the centre and the spread of the remaining life.

The logarithm of the remaining life, plus a small offset, is taken to be logistic, cut off where
that life is zero. A machine that has not failed adds the probability of outliving its record to the
likelihood, so survivors count for exactly what they show. Lives are shares of the usual one. All
networks are fitted side by side, along a first axis.
"""

import itertools
import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Ints

# A share of the usual life. Without it, the last few readings would outweigh all the rest.
OFFSET = 0.08
# No forecast is surer than this, in the logarithm.
_MIN_SPREAD = 0.01

# Wider or longer fits did no better on machines left out.
_WIDTH, _STEPS, _BATCH = 24, 1500, 192
# Adam with decoupled weight decay (Loshchilov and Hutter 2019), at a falling rate.
_RATE, _DECAY, _MOMENTA, _WARM_UP_STEPS = 0.01, 0.4, (0.9, 0.99), 50


def forward(layers: list[Floats], inputs: Floats) -> list[Floats]:
    """What each layer puts out, after the inputs, as [network, example, unit]."""
    outputs = [inputs]
    for layer in layers:
        sums = outputs[-1] @ layer[:, :-1] + layer[:, -1:]
        outputs.append(sums if layer is layers[-1] else np.tanh(sums))
    return outputs


def logit(chances: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(chances / (1 - chances))


def log_expit(values: Floats) -> Floats:
    """As scipy's, whose import would slow every start."""
    return -np.logaddexp(0.0, -values)


def log_survival(outputs: Floats, left: Floats | float) -> Floats:
    """Of outliving `left`, before the cut at zero."""
    return log_expit(-_standardised(outputs, left)[0])


def life_at(outputs: Floats, log_survivals: Floats) -> Floats:
    """The inverse of `log_survival`."""
    errors = np.log(-np.expm1(log_survivals)) - log_survivals
    logs = outputs[..., 0] + errors * (_MIN_SPREAD + np.exp(outputs[..., 1]))
    return np.asarray(np.exp(np.minimum(logs, 20)) - OFFSET)


def _standardised(outputs: Floats, left: Floats | float) -> tuple[Floats, Floats]:
    spreads = _MIN_SPREAD + np.exp(outputs[..., 1])
    logs = np.log(left + OFFSET, dtype=outputs.dtype)
    return (logs - outputs[..., 0]) / spreads, spreads


def train(
    inputs: Floats,
    left: Floats,
    has_failed: Any,
    examples: list[Ints],
    random: np.random.Generator,
) -> list[Floats]:
    """A network for each list of examples. Where it has not failed, `left` is a lower bound."""
    sizes = inputs.shape[1], _WIDTH, _WIDTH, 2
    # In single precision, which fits twice as fast.
    layers: list[Any] = [
        (random.normal(size=(len(examples), wide + 1, out)) / math.sqrt(wide)).astype(np.float32)
        for wide, out in itertools.pairwise(sizes)
    ]
    layers[-1] *= 0.1
    inputs, left = inputs.astype(np.float32), left.astype(np.float32)
    moments = [np.zeros((2, *layer.shape), np.float32) for layer in layers]
    for step in range(1, _STEPS + 1):
        batch = np.array([own[random.integers(own.size, size=_BATCH)] for own in examples])
        outputs = forward(layers, inputs[batch])
        slopes = loss_slopes(outputs[-1], left[batch], has_failed[batch]) / _BATCH
        rate = _RATE * min(step / _WARM_UP_STEPS, 1 - step / _STEPS)
        for layer, below, (mean, square) in zip(
            layers[::-1], outputs[-2::-1], moments[::-1], strict=True
        ):
            gradient = np.hstack((below.mT @ slopes, slopes.sum(axis=1, keepdims=True)))
            slopes = slopes @ layer[:, :-1].mT * (1 - below**2)
            mean += (1 - _MOMENTA[0]) * (gradient - mean)
            square += max(1 - _MOMENTA[1], 1 / step) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
            layer[:, :-1] *= 1 - rate * _DECAY
    return [layer.astype(float) for layer in layers]


def loss_slopes(outputs: Floats, left: Floats, has_failed: Any) -> Floats:
    """Of the negative log-likelihood, by each of the two outputs."""
    from scipy.special import expit  # Only a fit needs it.

    (errors, spreads), (at_zero, _) = _standardised(outputs, left), _standardised(outputs, 0.0)
    pull, cut = expit(errors), expit(at_zero)
    pull += has_failed * (pull - 1)
    by_spread = (has_failed - pull * errors + cut * at_zero) * (1 - _MIN_SPREAD / spreads)
    return np.stack(((cut - pull) / spreads, by_spread), axis=-1)
