"""Defines the bearing kind's settings, its inputs and their column indices."""

import dataclasses
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from wearcast_models.kind import Input
from wearcast_models.kinds.bearing.parts import PartName
from wearcast_models.settings import DAY_S, HOUR_S, YEAR_S, Duration, Period, Settings

MIN_BASELINE_S = 3 * DAY_S

IndicatorModes = Literal["loaded", "low_load", "all"]


def _temperature_input(name: str, *aliases: str, stuck_after: float = 24 * HOUR_S) -> Input:
    return Input(name, "°C", -60, 200, max_step=10, stuck_after=stuck_after, aliases=aliases)


INPUTS = (
    _temperature_input(
        "temperature",
        "Rbt_avg",
        "rotor bearing temp",
        "rotor bearing temperature",
        "main bearing temp",
        "main bearing temperature",
        "front bearing temperature",
        "bearing temp",
        "bearing temperature",
        stuck_after=12 * HOUR_S,
    ),
    Input(
        "ambient",
        "°C",
        -60,
        60,
        max_step=8,
        stuck_after=48 * HOUR_S,
        aliases=(
            "Ot_avg",
            "ambient temp",
            "ambient temperature",
            "nacelle ambient temperature",
            "outdoor temperature",
            "outside temperature",
            "Amb_Temp_Avg",
        ),
    ),
    Input(
        "rpm",
        "rpm",
        -100,
        10_000,
        aliases=(
            "Rs_avg",
            "rotor speed",
            "rotor rpm",
            "Rtr_RPM_Avg",
            "main shaft rpm",
            "shaft speed",
        ),
    ),
    Input("power", aliases=("P_avg", "active power", "Grd_Prod_Pwr_Avg", "power output")),
    Input(
        "pitch",
        "deg",
        -360,
        360,
        aliases=("Ba_avg", "pitch angle", "blade angle", "Blds_PitchAngle_Avg"),
    ),
    _temperature_input("brake_temperature", "brake temp"),
    Input("brake_pressure"),
    _temperature_input("reference_temperature", "reference temp"),
    dataclasses.replace(
        _temperature_input(
            "nacelle_temperature", "Nac_Temp_Avg", "Yt_avg", "nacelle temp", "nacelle"
        ),
        watched=False,
    ),
)

# The number of columns in readings and samples, and their indices.
COLUMNS = 1 + len(INPUTS)
TIME, TEMPERATURE, AMBIENT, RPM, POWER, PITCH = range(6)
BRAKE_TEMPERATURE, BRAKE_PRESSURE, REFERENCE, NACELLE = range(6, 10)


def _check_hazard_zone(zone: tuple[float, float]) -> tuple[float, float]:
    if not 0 < zone[0] <= zone[1]:
        raise ValueError("write [low, high] in kelvin above normal, with 0 < low <= high")
    return zone


def _check_baseline(baseline_s: float) -> float:
    if baseline_s < MIN_BASELINE_S:
        raise ValueError("a baseline needs at least 3d, and 60d or more to be trusted")
    return baseline_s


class BearingSettings(Settings):
    """These settings control the baseline, fault rules and forecasts of a bearing monitor."""

    forecast_every: Duration = DAY_S
    rul_window: Duration | None = 30 * DAY_S
    part: PartName = "bearing"
    """What `temperature` measures. It words the alarms, and sets `hazard` and `least_fault`."""
    baseline: Annotated[Duration, AfterValidator(_check_baseline)] = 90 * DAY_S
    """How long a new turbine is taken as healthy, to learn its normal temperature."""
    hazard: Annotated[tuple[float, float], AfterValidator(_check_hazard_zone)] = (10.0, 14.0)
    """The part fails at some level in this zone, in kelvin above normal. Unset, by `part`."""
    horizon: Period = 2 * YEAR_S
    """Failures further off are reported as beyond the horizon."""
    fault_sigmas: float = Field(default=4.0, gt=0)
    """A fault lies this many standard deviations of the healthy indicator above normal."""
    least_fault: float = Field(default=3.0, ge=0)
    """A fault is also at least this many kelvin above normal. Unset, it goes by `part`."""
    confirm_after: Duration = 12 * HOUR_S
    """Operating time for which the indicator must stay over a level to confirm fault or failure."""
    indicator_modes: IndicatorModes = "loaded"
    """Operating modes that feed the indicator. `low_load` is the paper's choice."""
