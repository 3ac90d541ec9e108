"""Defines the fitted battery model: one of three equivalent circuits, and its uncertainty.

Every circuit gives an open-circuit voltage and four resistances at each state of charge. The first
resistance carries the current itself, and the others carry it as smoothed over `LAG_TIMES_S`:

    voltage = open_circuit(charge) - Σ resistance_j(charge) · current_j
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from wearcast_models.arrays import Floats
from wearcast_models.settings import Strict

# The time constants of charge transfer, and of diffusion in the electrolyte and in the electrode.
LAG_TIMES_S = (1.0, 10.0, 150.0)
BRANCHES = 1 + len(LAG_TIMES_S)


class LinearCircuit(Strict):
    """Models a cell as one resistance and a voltage linear in the charge (Acuña 2016, eq. 4.22).

    The line is the straight middle of that thesis's voltage curve. The charge is a fraction of
    `energy_j`.
    """

    form: Literal["linear"] = "linear"
    energy_j: PositiveFloat
    resistance_ohm: PositiveFloat
    # The line's voltage at full charge, and the fraction of that voltage which it loses by empty.
    v_l: PositiveFloat
    alpha: PositiveFloat

    def open_circuit(self, charge: Floats) -> Floats:
        """Return the open-circuit voltage at each state of charge."""
        return self.v_l + self.alpha * self.v_l * (charge - 1)

    def resistances(self, charge: Floats) -> Floats:
        """Return the ohms of each circuit branch, as [branch, charge]. All but the first are 0."""
        return np.outer(np.eye(BRANCHES)[0], np.full(charge.size, self.resistance_ohm))


class ThesisCircuit(LinearCircuit):
    """Models a cell as one resistance and a voltage line bent at each end (Acuña 2016, eq. 2.4)."""

    form: Literal["thesis"] = "thesis"  # type: ignore[assignment]
    # The voltage at full charge, and the sharpness of the bends near empty and near full.
    v_0: PositiveFloat
    beta: PositiveFloat
    gamma: PositiveFloat

    def open_circuit(self, charge: Floats) -> Floats:
        """Return the open-circuit voltage at each charge: a line, bent near empty and full."""
        near_full = (self.v_0 - self.v_l) * np.exp(self.gamma * (charge - 1))
        knee = np.exp(-self.beta) - np.exp(-self.beta * np.sqrt(np.maximum(charge, 0)))
        voltage: Floats = super().open_circuit(charge) + near_full
        voltage += (1 - self.alpha) * self.v_l * knee
        return voltage


class ExtendedCircuit(Strict):
    """Models a cell by a voltage and resistances that are piecewise linear in its charge.

    The circuit has relaxation branches, and its resistances depend on temperature. The charge is a
    share of `capacity_ah`.
    """

    form: Literal["extended"] = "extended"
    capacity_ah: PositiveFloat
    charges: list[float] = Field(min_length=2)
    open_circuit_v: list[float]
    resistances_ohm: list[list[NonNegativeFloat]] = Field(min_length=BRANCHES, max_length=BRANCHES)
    # Resistances fall by this fraction for each kelvin above the reference.
    temperature_coefficient: float = 0.0
    reference_temperature: float = 25.0
    # One constant current cannot tell resistance from open-circuit voltage. The curve is then the
    # voltage at that current, and the resistances carry only the departure from it.
    reference_current_a: float = 0.0

    @model_validator(mode="after")
    def _check_curves(self) -> Self:
        curves = (self.open_circuit_v, *self.resistances_ohm)
        if {len(curve) for curve in curves} != {len(self.charges)}:
            raise ValueError("every curve needs one value for each of the charges")
        if np.diff(self.charges).min() <= 0 or np.sum(self.resistances_ohm, axis=0).min() <= 0:
            raise ValueError("charges must rise, and each must have some resistance")
        return self

    def open_circuit(self, charge: Floats) -> Floats:
        """Return the open-circuit voltage at each state of charge."""
        return np.interp(charge, self.charges, self.open_circuit_v)

    def resistances(self, charge: Floats) -> Floats:
        """Return the resistances in ohms at the reference temperature, as [branch, charge]."""
        return np.array([np.interp(charge, self.charges, row) for row in self.resistances_ohm])


Circuit = ExtendedCircuit | ThesisCircuit | LinearCircuit


class BatteryModel(Strict):
    """Holds a battery's model file: a fitted equivalent circuit, cutoff voltage and uncertainty."""

    circuit: Annotated[Circuit, Field(discriminator="form")]
    # The voltage at which the fitted discharges ended.
    cutoff_v: PositiveFloat
    # Standard deviations of the voltage error: the independent noise, and the slowly changing bias.
    noise_v: PositiveFloat
    bias_v: PositiveFloat
    # Relative standard deviations of another cell's capacity and resistance about this one's.
    capacity_spread: NonNegativeFloat
    resistance_spread: NonNegativeFloat
    # The error of the state of charge at which the circuit reaches the cutoff.
    end_spread: NonNegativeFloat
