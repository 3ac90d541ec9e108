"""Runs the battery's simulated experiments: the thesis's reference case, and missing readings."""

from dataclasses import dataclass

import numpy as np

from wearcast_models.arrays import Floats, Rows
from wearcast_models.kind import UNCHANGED, Estimate
from wearcast_models.kinds.battery import Battery
from wearcast_models.kinds.battery.cell_tables import build_cell_tables
from wearcast_models.kinds.battery.forecast import (
    OperatingConditions,
    predict_end_of_discharge,
    process_noise,
)
from wearcast_models.kinds.battery.model import LinearCircuit
from wearcast_models.kinds.battery.settings import BatterySettings
from wearcast_models.kinds.battery.simulator import THESIS_MODEL, simulate_discharge
from wearcast_models.kinds.battery.state import BatteryState
from wearcast_models.prediction.distribution import RulDistribution
from wearcast_models.prediction.load import MarkovLoad
from wearcast_models.prediction.problem import PredictionProblem
from wearcast_models.randomness import Stream, generator, new_stream

LINEAR_MODEL = THESIS_MODEL.model_copy(
    update={"circuit": LinearCircuit(energy_j=19865, resistance_ohm=0.12, v_l=3.8126, alpha=0.15)}
)

# What each method is denied in a gap, as columns of a reading, and its settings.
GAP_METHODS = {
    "full data": ([], {}),
    "imputation": ([1], {}),
    "n-step, current known": ([1], {"imputations": 0}),
    "n-step, all lost": ([1, 2], {}),
}
# How many readings are lost, and the share of the life at which they return.
GAPS = ((1000, 0.67), (500, 0.8))
RECOVERY_READINGS = 400


def reference_forecast(trajectories: int = 20_000, **settings: object) -> RulDistribution:
    """Forecast the thesis's reference case: a linear cell going from 70% to 40% charge.

    The load has two states, and the steps last a second.
    """
    chosen = BatterySettings(end_charge=0.4, **settings)
    stream = new_stream("reference")
    impedance_ohm = LINEAR_MODEL.circuit.resistance_ohm
    spread = np.array([[0.005], [0.005 / impedance_ohm], [0]])
    states = [[0.7], [1], [1]] + spread * generator(stream).normal(size=(3, trajectories))
    currents_a = np.array([[1.0, 3.0]])
    transition = np.array([[0.5709, 0.4291], [0.5577, 0.4423]])
    load = MarkovLoad(
        currents_a, currents_a, transition, np.array([1.0, 0.0]), np.arange(1.0, 1201)
    )
    noise = process_noise(np.array([1e-5, 1e-4 / impedance_ohm, 0]), chosen.noise_mixture)
    problem = PredictionProblem(states, noise, load)
    return predict_end_of_discharge(
        OperatingConditions(build_cell_tables(LINEAR_MODEL, chosen)), problem, chosen, stream
    )


@dataclass(frozen=True)
class GapOutcome:
    """A gap experiment yields each run's errors in the charge, and its forecast at the gap's end.

    The charge is scored at two moments: the gap's end, and `RECOVERY_READINGS` later.
    """

    # [run, moment]
    charge_errors: Floats
    charge_stds: Floats
    # [run], and [run, 5% or 50% or 95%]
    true_ruls: Floats
    rul_quantiles: Floats

    @property
    def charge_coverage(self) -> Floats:
        """This is the share of runs whose 95% interval held the true charge, at each moment."""
        return (np.abs(self.charge_errors) <= 1.96 * self.charge_stds).mean(axis=0)

    @property
    def charge_widths(self) -> Floats:
        """This is the mean width of the charge's 95% interval, at each moment."""
        return 2 * 1.96 * self.charge_stds.mean(axis=0)

    @property
    def rul_coverage(self) -> float:
        """This is the share of runs whose 90% interval held the true remaining life."""
        low, _, high = self.rul_quantiles.T
        return float(np.mean((low <= self.true_ruls) & (self.true_ruls <= high)))

    @property
    def rul_accuracy(self) -> float:
        """This is the mean relative accuracy of the median forecast."""
        return float(np.mean(1 - np.abs(self.rul_quantiles[:, 1] / self.true_ruls - 1)))


def run_gap_experiment(method: str, lost: int, end_share: float, runs: int) -> GapOutcome:
    """Track simulated discharges in which `lost` readings are blanked, and score the estimates.

    The gap ends at `end_share` of each discharge. `method` is a key of `GAP_METHODS`.
    """
    columns, settings = GAP_METHODS[method]
    battery = Battery(BatterySettings(**settings), THESIS_MODEL)
    errors, stds, ruls, quantiles = [], [], [], []
    for run in range(runs):
        discharge, stream = simulate_discharge(run), new_stream("gap", run)
        rows, state = discharge.rows, battery.start_track(stream)
        end = int(end_share * len(rows))
        rows[end - lost : end, columns] = np.nan
        after = min(end + RECOVERY_READINGS, len(rows))
        estimates = [
            track_all(battery, state, part, stream) for part in (rows[:end], rows[end:after])
        ]
        errors.append(
            [estimate.health for estimate in estimates] - discharge.charges[[end - 1, after - 1]]
        )
        stds.append([estimate.health_std for estimate in estimates])
        forecast = battery.predict(estimates[0].belief, stream)
        ruls.append(rows[-1, 0] - rows[end - 1, 0])
        quantiles.append([forecast.quantile(level) for level in (0.05, 0.5, 0.95)])
    return GapOutcome(*map(np.array, (errors, stds, ruls, quantiles)))


def track_all(battery: Battery, state: BatteryState, rows: Rows, stream: Stream) -> Estimate:
    """Track all the rows, continuing past changes of status, and return the final estimate."""
    while len(rows) and (last := battery.track(state, rows, stream)) != UNCHANGED:
        rows = rows[last + 1 :]
    return battery.estimate(state)
