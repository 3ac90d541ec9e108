"""Tests real files as their owners saved them. Expected values are copied from the raw text."""

import pytest

from tests.intake.helpers import monitors_for, poll, read, utc
from tests.support import data_file
from wearcast.config import make_monitor
from wearcast.intake.as_messages import file_messages
from wearcast.intake.inference.kind_guess import guess_monitor
from wearcast.intake.opening import open_tables
from wearcast.replay.fitting import fit_tables


def test_engie_scada():
    result = read(data_file("raw/engie_scada.csv"), "bearing")
    values = {"temperature": 27.9, "ambient": 19.79, "rpm": 0, "power": 0, "pitch": 92.18}
    values["nacelle_temperature"] = 29.35
    assert result.rows["R80721"][0] == (utc("2017-08-09T08:10"), values)
    assert sum(map(len, result.rows.values())) == 1000


def test_arbin():
    result = read(data_file("raw/arbin.csv"))
    assert len(result.only) == 8321
    charging = {"voltage": 3.44915080070496, "current": -0.999833703041077}
    assert result.only[1] == (70.0063455807221, charging)
    last = {"voltage": 2.49871969223022, "current": 3.14713597297668}
    assert result.only[-1] == (21319.0206813887, last)


def test_digatron():
    result = read(data_file("raw/digatron.csv"))
    assert (len(result.only), result.positions["digatron"][0], result.rejected) == (397, 31, [])
    values = {"voltage": 4.06648, "current": 2.9985, "temperature": 23.87099}
    assert result.only[9] == (7696.741, values)


def test_bench_log():
    result = read(data_file("raw/bench_log.xlsx"), columns=["time=1", "voltage=2", "current=3"])
    assert len(result.only) == 3441
    assert result.only[1] == (1, {"voltage": 4.17, "current": 0})
    assert result.only[-2] == (3457, {"voltage": 2.502, "current": 3.08})


def test_fclab_ageing():
    result = read(data_file("raw/fclab_ageing.csv"), "fuel_cell", "cells=5")
    assert len(result.only) == 12792
    values = {"voltage": 3.232, "current": 70.442, "temperature": 53.226}
    assert result.only[0] == (1046.9 * 3600, values)
    assert "time_unit is h" in result.notes


def test_fclab_polarization():
    tables = open_tables([data_file("raw/fclab_polarization.xlsx")], [], print)
    (curve,) = fit_tables(make_monitor("fuel_cell", cells=5), tables).histories
    assert len(curve.rows) == 6745
    assert curve.rows[[0, -1], 1:3].tolist() == [[2.864, 100.249], [4.93, 0.025]]


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["engie_scada", "arbin", "digatron", "fclab_ageing"])
def test_a_worker_gets_the_same_rows_when_published_with_no_options(name):
    paths = [data_file(f"raw/{name}.csv")]
    monitors = monitors_for(paths, None)
    worker = poll(monitors, *(message for _, message in file_messages(paths)))
    assert worker.rows == read(paths, None).rows


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("raw/engie_scada.csv", "bearing"),
        ("raw/arbin.csv", "battery"),
        ("raw/digatron.csv", "battery"),
        ("battery/bessa_fit.csv", "battery"),
        ("raw/fclab_ageing.csv", "fuel_cell"),
        ("fuel_cell/fc1.csv", "fuel_cell"),
        ("fuel_cell/fc1_polarization.csv", "fuel_cell"),
        ("pv/climate_chamber.csv", "pv"),
    ],
)
def test_the_kind_is_guessed(name, kind):
    assert guess_monitor(open_tables([data_file(name)], [], print), {}, print).kind_name == kind
