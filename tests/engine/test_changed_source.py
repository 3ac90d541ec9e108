"""Edits a copy of the source as a later release might, and runs it in a process of its own."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.compatibility.freeze import RELEASES
from tests.support import ROOT

pytestmark = pytest.mark.heavy

BEARING = "wearcast_models/kinds/bearing"


@pytest.fixture
def source(tmp_path):
    """A copy of both packages, with whatever code has been compiled for them."""
    for package in ("models/wearcast_models", "streams/wearcast"):
        shutil.copytree(ROOT / package, tmp_path / package.partition("/")[2])
    return tmp_path


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")


def run(source, code, *arguments):
    """Returns the JSON that the code prints, and what it logs."""
    environment = os.environ | {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


ADVANCE_CLOCK = """
import json
from wearcast.engine.stages.input_checks import order_state
from wearcast.engine.stages.input_checks.clock import advance_clock
clock = order_state.CLOCK_FIELDS.new()
advance_clock(clock, 10.0)
advance_clock(clock, 13.0)
times = clock.view(order_state.CLOCK)[0]
print(json.dumps([times["newest"], times["step"], len(advance_clock.stats.cache_misses)]))
"""


def test_kernels_are_compiled_again_when_a_record_in_another_file_is_reordered(source):
    run(source, ADVANCE_CLOCK)
    assert run(source, ADVANCE_CLOCK)[0] == [13, 3, 0]
    fields = "    newest=-math.inf,\n", "    step=0.0,\n"
    edit(
        source / "wearcast/engine/stages/input_checks/order_state.py",
        "".join(fields),
        "".join(fields[::-1]),
    )
    assert run(source, ADVANCE_CLOCK)[0] == [13, 3, 1]


GO_ON = """
import json, sys, wearcast
from pathlib import Path
results = []
for folder in map(Path, sys.argv[1:]):
    monitors = wearcast.load_config(folder / "fleet.toml")
    fleet = wearcast.Fleet(monitors, state=folder / "fleet.state")
    blocks = json.loads((folder / "expected.json").read_text())["following"]
    records = fleet.feed([block for block in blocks if block["asset"].startswith("bearing")])
    results.append([records.forecasts, records.alarms, records.rejected])
print(json.dumps(results))
"""


def test_released_turbines_go_on_after_the_bearing_gains_an_input_and_a_field(source):
    releases = sorted(RELEASES.iterdir())
    expected, _ = run(source, GO_ON, *releases)
    end_of_inputs = ")\n\n# The number of columns"
    edit(source / BEARING / "settings.py", end_of_inputs, f'    Input("oil"),\n{end_of_inputs}')
    name = '    "bearing.detector",\n'
    edit(source / BEARING / "watch/detector.py", name, f"{name}    oil_k=1.0,\n")
    # Model files hold these three too, by position.
    for module, end in [
        ("one_step", ")\nCONSTANTS ="),
        ("static", ")\nLOAD ="),
        ("static", ")\nMODEL ="),
    ]:
        edit(source / BEARING / f"normal/{module}.py", end, f"    extra=1.0,\n{end}")

    results, log = run(source, GO_ON, *releases)

    assert log == ""
    for (forecasts, alarms, rejected), (usual, usual_alarms, _) in zip(
        results, expected, strict=True
    ):
        assert rejected == []
        assert [alarm["message"] for alarm in alarms] == [
            alarm["message"] for alarm in usual_alarms
        ]
        assert len(forecasts) == len(usual) > 0
        for forecast, usual_forecast in zip(forecasts, usual, strict=True):
            assert forecast["status"] == usual_forecast["status"]
            assert forecast["health"] == pytest.approx(usual_forecast["health"])


CONFIRM_A_FAULT = """
import json, resource, wearcast
from wearcast.simulation.fleet import simulate_kind
simulated = simulate_kind("bearing", 1, seed=0)
(history,) = simulated.histories()
fleet, half = wearcast.Fleet(simulated.monitor), len(history.rows) // 2
def feed(rows):
    columns = {name: list(values) for name, values in simulated.columns(rows).items()}
    alarms = fleet.feed({"asset": history.asset} | columns).alarms
    return [[alarm["rule"], alarm["state"]] for alarm in alarms]
before = feed(history.rows[:half])
resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
print(json.dumps([before, feed(history.rows[half:])]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on a file's size")
def test_a_fault_is_confirmed_although_its_compiled_code_cannot_be_written(source):
    shutil.rmtree(source / BEARING / "life/__pycache__", ignore_errors=True)

    (before, after), log = run(source, CONFIRM_A_FAULT)

    assert before == []
    assert after[0] == ["fault_detected", "firing"]
    assert "sensor" not in dict(after)
    assert log.count("File too large") == 1
