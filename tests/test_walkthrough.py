"""The walk-through's own commands print what it shows, and bear out what it says."""

import os
import re
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import orjson
import pytest

from tests.support import ROOT, data_file

PAGE = (ROOT / "docs/walkthrough.md").read_text("utf-8")
DAY_S = 86_400

pytestmark = pytest.mark.slow


def steps():
    """Give each command of the page, and the output that is shown under it."""
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.S):
        yield from re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.M)


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines() if line != "..."]


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    """The folder in which the commands ran, and what each printed."""
    folder = tmp_path_factory.mktemp("walkthrough")
    for name in ("edp.csv.gz", "edp_logbook.csv"):
        (folder / name).symlink_to(data_file(f"bearing/{name}").resolve())
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "COLUMNS": "200"}}
    printed = {
        command: subprocess.check_output(command, shell=True, text=True, **options)
        for command, _ in steps()
    }
    return folder, printed


def records(walked, name):
    return [orjson.loads(line) for line in (walked[0] / name).read_bytes().splitlines()]


@pytest.mark.parametrize(("command", "shown"), [step for step in steps() if step[1]])
def test_a_command_prints_what_is_shown(walked, command, shown):
    printed = iter(lines(walked[1][command]))
    assert [line for line in lines(shown) if line not in printed] == [], walked[1][command]


def test_the_table_quotes_each_days_first_forecast(walked):
    quoted = re.findall(r"^\| (\d+ \w+) \| \| (.+) \| (.+) \| (.+) \|$", PAGE, re.M)
    found = {}
    for forecast in records(walked, "backtest/forecasts.jsonl"):
        if (forecast["asset"], forecast["monitor"]) == ("T06", "winding") and forecast["rul"]:
            time = datetime.fromisoformat(forecast["time"])
            median, order_in = forecast["rul"]["p50"], forecast["repair"]["order_in"]
            order = f"in {order_in / DAY_S:.0f} days" if order_in else "now"
            row = (
                f"{forecast['health']['value']:.0f} K",
                "over 2 years" if median is None else f"{median / DAY_S:.0f} days",
                "not yet" if order_in is None else order,
            )
            found.setdefault(f"{time.day} {time:%b}", row)
    assert len(quoted) >= 3
    assert quoted == [(day, *found[day]) for day, *_ in quoted]


@pytest.mark.parametrize("part", [("T07", "transformer"), ("T11", "generator_bearing")])
def test_a_false_alarm_leads_to_an_order(walked, part):
    forecasts = records(walked, "backtest/forecasts.jsonl")
    faulty = [
        forecast
        for forecast in forecasts
        if (forecast["asset"], forecast["monitor"]) == part and forecast["rul"]
    ]
    assert any(forecast["repair"]["order_in"] == 0 for forecast in faulty)


def test_told_of_the_new_generator_it_misses_the_fault(walked):
    alarms = records(walked, "told/alarms.jsonl")
    assert [
        alarm for alarm in alarms if alarm["asset"] == "T06" and alarm["time"] < "2016-10-28"
    ] == []
