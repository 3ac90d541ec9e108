import numpy as np
import orjson

from wearcast.views.asset_data import _round_digits, _round_rows


def test_rows_are_rounded_exactly_as_their_values_would_be_printed():
    random = np.random.default_rng(0)
    values = [
        *random.normal(size=3000) * 10.0 ** random.integers(-25, 25, 3000),
        *(random.integers(10_000, 100_000, 3000) + 0.5) / 10.0 ** random.integers(0, 9, 3000),
        *np.nextafter(10.0 ** np.arange(-9, 16), [[0], [np.inf]]).flat,
        *(0.0, -0.0, 7.0, 1767607200.0, 5e-324, 1e308, np.nan, np.inf, -np.inf),
    ]
    found = _round_rows(np.array([values, values]), np.array([[5], [13]]))
    wanted = [[_round_digits(float(value), digits) for value in values] for digits in (5, 13)]
    assert orjson.dumps(found) == orjson.dumps(wanted)
