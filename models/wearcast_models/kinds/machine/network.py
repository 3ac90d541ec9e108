"""Small neural networks predict the location and scale of a machine's remaining life.

The logarithm of the RUL plus a small offset is modelled as logistic, truncated where the RUL is
zero. A machine that has not failed is right-censored: it adds the probability of outliving its
history to the likelihood. RULs here are fractions of the usual life, which is the past machines'
median. All networks are trained side by side, along a first axis.
"""

import itertools
import math
from typing import Any

import numpy as np

from wearcast_models.arrays import Floats, Ints

# This fraction of the usual life is added to the RUL before taking its logarithm. Without it, the
# last few readings would outweigh all the rest.
RUL_OFFSET = 0.08
# This floor on the logistic scale keeps any forecast from being too certain.
_MIN_SCALE = 0.01

# Wider networks and longer training did no better on left-out machines.
_HIDDEN_UNITS, _TRAINING_STEPS, _BATCH_SIZE = 24, 1500, 192
# The optimiser is Adam with decoupled weight decay (Loshchilov and Hutter 2019). Its learning rate
# falls linearly after the warm-up.
_LEARNING_RATE, _WEIGHT_DECAY, _ADAM_BETAS, _WARM_UP_STEPS = 0.01, 0.4, (0.9, 0.99), 50


def forward(layers: list[Floats], inputs: Floats) -> list[Floats]:
    """Run the neural networks that predict RUL. Return the inputs, then each layer's output.

    `inputs` is [network or 1, example, feature], and each output is [network, example, unit]. Log
    RUL has a logistic distribution. The last layer's two units give its location, and the log of
    the amount by which its scale exceeds `_MIN_SCALE`.
    """
    outputs = [inputs]
    for layer in layers:
        sums = outputs[-1] @ layer[:, :-1] + layer[:, -1:]
        outputs.append(sums if layer is layers[-1] else np.tanh(sums))
    return outputs


def logit(probabilities: Floats) -> Floats:
    """Return the log odds of probabilities, with no warning at 0 or 1."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(probabilities / (1 - probabilities))


def log_expit(values: Floats) -> Floats:
    """Return the log of the logistic function. Importing scipy's would slow every start."""
    return -np.logaddexp(0.0, -values)


def log_survival(outputs: Floats, rul: Floats | float) -> Floats:
    """Return the log probability of outliving `rul`, given a neural network's final outputs.

    `rul` is a fraction of the past machines' median life. The distribution gives some probability
    to a negative RUL. To rule that out, subtract the result for a `rul` of 0.
    """
    return log_expit(-_standardised(outputs, rul)[0])


def rul_at(outputs: Floats, log_survivals: Floats) -> Floats:
    """Return the RULs that have these log survival probabilities, inverting `log_survival`.

    `outputs` is a neural network's last layer. RULs are fractions of the past machines' median
    life.
    """
    errors = np.log(-np.expm1(log_survivals)) - log_survivals
    logs = outputs[..., 0] + errors * (_MIN_SCALE + np.exp(outputs[..., 1]))
    return np.asarray(np.exp(np.minimum(logs, 20)) - RUL_OFFSET)


def _standardised(outputs: Floats, rul: Floats | float) -> tuple[Floats, Floats]:
    """Return the standardised logistic variable at `rul`, and the scale."""
    scales = _MIN_SCALE + np.exp(outputs[..., 1])
    logs = np.log(rul + RUL_OFFSET, dtype=outputs.dtype)
    return (logs - outputs[..., 0]) / scales, scales


def train(
    inputs: Floats,
    rul: Floats,
    has_failed: Any,
    examples: list[Ints],
    random: np.random.Generator,
) -> list[Floats]:
    """Train an RUL network on each array of row indices in `examples`, and return their layers.

    `inputs` is [example, feature]. Where `has_failed` is false, `rul` is a lower bound. A layer is
    [network, input, output], and its last input is the bias.
    """
    sizes = inputs.shape[1], _HIDDEN_UNITS, _HIDDEN_UNITS, 2
    # Training is twice as fast in single precision.
    layers: list[Any] = [
        (random.normal(size=(len(examples), fan_in + 1, fan_out)) / math.sqrt(fan_in)).astype(
            np.float32
        )
        for fan_in, fan_out in itertools.pairwise(sizes)
    ]
    layers[-1] *= 0.1
    inputs, rul = inputs.astype(np.float32), rul.astype(np.float32)
    moments = [np.zeros((2, *layer.shape), np.float32) for layer in layers]
    for step in range(1, _TRAINING_STEPS + 1):
        batch = np.array(
            [indices[random.integers(indices.size, size=_BATCH_SIZE)] for indices in examples]
        )
        outputs = forward(layers, inputs[batch])
        deltas = loss_gradients(outputs[-1], rul[batch], has_failed[batch]) / _BATCH_SIZE
        rate = _LEARNING_RATE * min(step / _WARM_UP_STEPS, 1 - step / _TRAINING_STEPS)
        for layer, layer_inputs, (mean, square) in zip(
            layers[::-1], outputs[-2::-1], moments[::-1], strict=True
        ):
            gradient = np.hstack((layer_inputs.mT @ deltas, deltas.sum(axis=1, keepdims=True)))
            deltas = deltas @ layer[:, :-1].mT * (1 - layer_inputs**2)
            mean += (1 - _ADAM_BETAS[0]) * (gradient - mean)
            square += max(1 - _ADAM_BETAS[1], 1 / step) * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
            layer[:, :-1] *= 1 - rate * _WEIGHT_DECAY
    return [layer.astype(float) for layer in layers]


def loss_gradients(outputs: Floats, rul: Floats, has_failed: Any) -> Floats:
    """Return the gradient of the negative log-likelihood for an RUL network's two outputs.

    The outputs, on the last axis, set the location and the scale of the logistic distribution of
    log RUL. Where `has_failed` is false, `rul` is only a lower bound.
    """
    from scipy.special import expit  # Only a fit needs it.

    (errors, scales), (at_zero, _) = _standardised(outputs, rul), _standardised(outputs, 0.0)
    by_error, cdf_at_zero = expit(errors), expit(at_zero)
    by_error += has_failed * (by_error - 1)
    by_scale = (has_failed - by_error * errors + cdf_at_zero * at_zero) * (1 - _MIN_SCALE / scales)
    return np.stack(((cdf_at_zero - by_error) / scales, by_scale), axis=-1)
