"""Computes the voltage of a fuel cell stack as it ages (Bressel et al., eqs. 2 and 3).

    V = n·(E₀ − A·T·ln(1 + i/i₀) − R·(1 + α)·i + B·T·ln(1 − i/(iL·(1 − α))))

The ageing α raises the resistance R and lowers the limiting current iL by the same fraction. The 1
in the first logarithm keeps it finite at no load, where it makes E₀ the open-circuit voltage. Close
to the limiting current, the voltage is continued along its tangent in α.
"""

import math
from typing import NamedTuple

import numpy as np

from wearcast_models.arrays import Floats
from wearcast_models.compiled import helper, kernel
from wearcast_models.kinds.fuel_cell.settings import Curve

_ZERO_CELSIUS_K = 273.15
# The fraction of the limiting current beyond which the logarithm is too steep to linearise.
_MAX_LIMITING_SHARE = 0.98


class StackCurve(NamedTuple):
    """Holds a whole stack's polarization curve (voltage against current), for compiled code.

    States store it as a list, in this order. `kelvin` is the temperature at which the curve was
    fitted, or NaN. The curve holds for currents from `lowest_a` to `highest_a`.
    """

    open_circuit_v: float
    tafel_v: float
    exchange_a: float
    resistance_ohm: float
    transport_v: float
    limiting_a: float
    kelvin: float
    lowest_a: float
    highest_a: float


def stack_curve(curve: Curve, cells: int) -> StackCurve:
    """Scale one cell's curve of voltage against current to a stack of `cells` cells in series."""
    return StackCurve(
        cells * curve.open_circuit_v,
        cells * curve.tafel_slope_v,
        curve.exchange_current_a,
        cells * curve.resistance_ohm,
        cells * curve.transport_slope_v,
        curve.limiting_current_a,
        math.nan if curve.temperature_c is None else curve.temperature_c + _ZERO_CELSIUS_K,
        curve.lowest_current_a,
        curve.highest_current_a,
    )


@helper
def relative_temperature(curve: StackCurve, temperature_c: float) -> float:
    """Return a stack's absolute temperature over that at which its voltage curve was fitted.

    The result is 1 if either is unknown.
    """
    ratio: float = (temperature_c + _ZERO_CELSIUS_K) / curve.kelvin
    return 1.0 if math.isnan(ratio) else ratio


@helper
def _max_regular_ageing(curve: StackCurve, current_a: float) -> float:
    """Return the α beyond which the voltage at this current follows its tangent."""
    return float(1 - max(current_a / (_MAX_LIMITING_SHARE * curve.limiting_a), 1e-6))


@helper
def voltage_slope(
    curve: StackCurve, ageing: float, current_a: float, temperature_ratio: float
) -> float:
    """Return the change of stack voltage with ageing, ∂V/∂α, which is negative under load.

    α is the relative growth of resistance. `temperature_ratio` is the absolute temperature over
    that at which the curve was fitted.
    """
    remaining = 1 - min(ageing, _max_regular_ageing(curve, current_a))
    transport = (
        curve.transport_v
        * temperature_ratio
        / (remaining * (curve.limiting_a * remaining - current_a))
    )
    return float(-current_a * (curve.resistance_ohm + transport))


@helper
def voltage(curve: StackCurve, ageing: float, current_a: float, temperature_ratio: float) -> float:
    """Return a stack's voltage at a current and an ageing α, the relative growth of resistance.

    `temperature_ratio` is the absolute temperature over that at which the curve was fitted.
    """
    regular = min(ageing, _max_regular_ageing(curve, current_a))
    activation = curve.tafel_v * math.log(1 + current_a / curve.exchange_a)
    transport = -curve.transport_v * math.log(1 - current_a / (curve.limiting_a * (1 - regular)))
    ohmic = curve.resistance_ohm * (1 + regular) * current_a
    volts: float = curve.open_circuit_v - temperature_ratio * (activation + transport) - ohmic
    if ageing > regular:
        volts += (ageing - regular) * voltage_slope(curve, regular, current_a, temperature_ratio)
    return volts


@kernel
def ageing_at(curve: StackCurve, volts: float, current_a: float, temperature_ratio: float) -> float:
    """Return the ageing α at which the stack gives this voltage at this current.

    α is the relative growth of resistance. The voltage is concave in α, so Newton's method always
    converges.
    """
    ageing = 0.0
    for _ in range(60):
        excess = voltage(curve, ageing, current_a, temperature_ratio) - volts
        step = excess / voltage_slope(curve, ageing, current_a, temperature_ratio)
        ageing -= step
        if abs(step) < 1e-9:
            break
    return ageing


@kernel
def voltages(curve: StackCurve, ageing: Floats, current_a: Floats) -> Floats:
    """Return a stack's voltage for each pair of ageing α and current, at the fit's temperature."""
    volts = np.empty(ageing.size)
    for index in range(ageing.size):
        volts[index] = voltage(curve, ageing[index], current_a[index], 1.0)
    return volts
