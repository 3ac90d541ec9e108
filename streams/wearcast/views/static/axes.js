// Defines the charts' axes. An axis is {unit, format(value), ticks(low, high, count)}, where `ticks`
// returns about `count` pairs of a value and its label.

const SECONDS_PER_UNIT = { s: 1, h: 3600, d: 86400 };
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
const MONTH_S = 2629800;
const CLOCK_STEPS_S = [1, 5, 15, 30, 60, 300, 600, 900, 1800, 3600, 10800, 21600, 43200]
  .concat([1, 2, 4, 7, 14].map((days) => days * SECONDS_PER_UNIT.d));

// Returns the smallest step of 1, 2 or 5 times a power of ten that is at least `minStep`.
function niceStep(minStep) {
  const power = 10 ** Math.floor(Math.log10(minStep));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= minStep * 0.999);
}

// Returns the multiples of `step` from `low` to `high`, at most 100 of them.
function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.min(Math.floor(high / step + 1e-9) - first + 1, 100);
  return Array.from({ length }, (_, index) => (first + index) * step || 0);
}

function formatNumber(value, digits = 4) {
  if (Math.abs(value) >= 10 ** digits) return formatInteger(Math.round(value));
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

// Returns an axis that divides values by `size`, and labels them with `unit`.
function numberAxis(unit = "", size = 1) {
  return {
    unit,
    size,
    format: (value) => `${formatNumber(value / size)}${unit === "%" ? "" : " "}${unit}`.trim(),
    ticks(low, high, count) {
      const values = multiples(low / size, high / size, niceStep((high - low) / size / count));
      const isLarge = values.length > 1 && values[1] - values[0] >= 1e4;
      const style = { maximumSignificantDigits: 10, notation: isLarge ? "compact" : "standard" };
      return values.map((value) => [value * size, value.toLocaleString("en", style)]);
    },
  };
}

// Returns an axis for durations that are counted in `unit`, shown in a unit that suits `maxDuration`.
function durationAxis(unit, maxDuration) {
  const axisIn = (singular, size) => ({ ...numberAxis(`${singular}s`, size), singular });
  if (unit === "cycle") return axisIn("cycle", 1);
  const choices = [["year", 12 * MONTH_S], ["day", 86400], ["hour", 3600], ["minute", 60]];
  const [name, seconds] = choices.find(([, size]) => maxDuration * SECONDS_PER_UNIT[unit] >= 3 * size) ?? ["second", 1];
  return axisIn(name, seconds / SECONDS_PER_UNIT[unit]);
}

function dateParts(seconds) {
  const date = new Date(seconds * 1000);
  const clock = [date.getUTCHours(), date.getUTCMinutes(), date.getUTCSeconds()].map((count) => `${count}`.padStart(2, "0"));
  const monthIndex = date.getUTCMonth();
  return { day: date.getUTCDate(), month: MONTHS[monthIndex], monthIndex, year: date.getUTCFullYear(), clock };
}

// This axis shows seconds since 1970 as UTC dates.
const DATE_AXIS = {
  unit: "",
  format(seconds) {
    const { day, month, year, clock } = dateParts(seconds);
    return `${day} ${month} ${year}, ${clock.slice(0, 2).join(":")}`;
  },
  ticks(low, high, count) {
    const minStepS = (high - low) / count;
    const step = CLOCK_STEPS_S.find((size) => size >= minStepS);
    if (step) {
      return multiples(low, high, step).map((time) => {
        const { day, month, clock } = dateParts(time);
        return [time, time % SECONDS_PER_UNIT.d ? clock.slice(0, step < 60 ? 3 : 2).join(":") : `${day} ${month}`];
      });
    }
    const months = [1, 2, 3, 6].find((size) => size * MONTH_S >= minStepS) ?? 12 * Math.max(1, niceStep(minStepS / MONTH_S / 12));
    const sinceYearZero = (seconds) => seconds / MONTH_S + 1970 * 12;
    return multiples(sinceYearZero(low) - 1, sinceYearZero(high) + 1, months)
      .map((index) => new Date(0).setUTCFullYear(0, index) / 1000)
      .filter((time) => time >= low && time <= high)
      .map((time, index) => {
        const { month, monthIndex, year } = dateParts(time);
        return [time, months >= 12 ? `${year}` : index && monthIndex > 0 ? month : `${month} ${year}`];
      });
  },
};

// Returns the axis for an asset's times, which are dates if `stamped` and otherwise plain numbers.
function timeAxis({ stamped, unit }) {
  if (stamped) return DATE_AXIS;
  return numberAxis({ s: "seconds", h: "hours", d: "days", cycle: "cycles" }[unit]);
}

// Returns the range of the non-null values, widened at each end by `margin` times its width.
function extent(values, margin = 0) {
  const finite = withoutNulls(values);
  if (!finite.length) return [0, 1];
  const low = finite.reduce((a, b) => Math.min(a, b));
  const high = finite.reduce((a, b) => Math.max(a, b));
  const padding = high > low ? margin * (high - low) : Math.min(Math.abs(high) / 20, 3600) || 1;
  return [low - padding, high + padding];
}
