"""The bearing kind monitors the temperature of a turbine's bearing or other hot part.

The method grew from Butler, O'Connor, Farren and Ringwood (2012), called "the paper" in this
package. It has three steps, with a subpackage for each:

1. `normal` learns the part's healthy temperature, and turns readings into hourly residuals.
2. `watch` smooths the residuals into a fault indicator, and confirms or clears a fault.
3. `life` fits growth curves to a confirmed fault, and predicts the remaining useful life.

These terms are used throughout:

- Baseline: the first period of a part's readings, which is assumed to be healthy.
- Normal model: a regression, fitted to the baseline, that predicts the healthy temperature.
- Load: the rotor speed or the power.
- Excess: the measured minus the predicted temperature. The suffix `_k` means kelvin.
- Indicator: the excess after corrections and a low-pass filter.
- Scatter: the root mean square of the indicator on a healthy part.
- Operating time: time weighted by how reliable its residuals are. Gaps add none, and neither do
  loads outside the chosen operating modes.
- Neighbour: another temperature on the same turbine, which a fault may heat too.
- Peers: the same part on the farm's other turbines. Public names and messages say "sisters".
- Hazard zone: the range of excess in which the part is expected to fail.
- Format 1: the older format of states and model files, which has one-step models only.
"""

from wearcast_models.kinds.bearing.kind import Bearing

__all__ = ["Bearing"]
