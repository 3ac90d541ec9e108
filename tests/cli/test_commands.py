"""The commands as a user runs them, starting with the examples in the manual."""

import contextlib
import os
import pty
import re
import runpy
import shlex
import subprocess
import sys

import orjson
import pytest
from typer.testing import CliRunner

from tests.broker import read_topic
from tests.replay.helpers import contents, records_in
from tests.support import ROOT, wearcast
from wearcast.cli import make_app
from wearcast.errors import UsageError
from wearcast.kinds import kind_names

FLEET = "fleet/readings --config fleet/fleet.toml"
DEGRADATION = "--kind degradation --set threshold=10"


def examples(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def call(line):
    """Run a command in this process, which saves it the time of its imports."""
    result = CliRunner().invoke(make_app(), shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    """A folder in which the manual's commands have been run."""
    folder = tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.delenv("WEARCAST_BROKER", raising=False)
        for example in examples("evaluating.md", "sh"):
            call(example.replace("\\\n", " ").removeprefix("wearcast "))
        yield folder


def test_the_python_examples(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text("\n".join(examples("python.md", "python")))
    runpy.run_path("example.py")
    printed = capsys.readouterr().out
    assert 25 < int(printed.split()[0]) < 37  # The wear reaches 10 at cycle 100, in 31 cycles.
    assert "rul_low firing" in printed


@pytest.mark.heavy
def test_evaluate_sees_no_more_than_run_does(manual):
    for channel in ("forecasts", "alarms"):
        assert records_in(manual / "backtest", channel) == records_in(manual / "results", channel)


def test_methods_are_compared_side_by_side(manual):
    results = orjson.loads((manual / "backtest/evaluation.json").read_bytes())["results"]
    assert [result["method"] for result in results][:2] == ["as given", "rul_window=30d"]
    _, wider, bolder = (result["fleet"] for result in results)
    assert wider["unit"] == "h"
    assert 15 * 24 < wider["lead_time"] < bolder["lead_time"] < 90 * 24
    assert wider["relative_accuracy"] == bolder["relative_accuracy"] > 0.5
    assert len(results[0]["assets"]) == wider["failures"] == 6


def test_the_manual_names_every_metric(manual):
    fleet = orjson.loads((manual / "backtest/evaluation.json").read_bytes())["results"][0]["fleet"]
    text = (ROOT / "docs/evaluating.md").read_text(encoding="utf-8")
    assert {key for key in fleet if f"`{key}`" not in text} == {"lives", "failures", "forecasts"}


def test_an_export_that_comes_twice_repeats_no_alarm(manual):
    printed = call(f"run {FLEET} --out daily --state fleet.state").stdout
    assert "6 rows used" in printed  # Each asset's last, which this kind takes as a replicate.
    assert records_in(manual / "daily", "alarms") == records_in(manual / "results", "alarms")


def test_with_no_failures_named_every_alarm_is_false(manual):
    assert "counted as healthy" in call(f"evaluate {FLEET} --out healthy").stdout
    fleet = orjson.loads((manual / "healthy/evaluation.json").read_bytes())["results"][0]["fleet"]
    assert fleet["relative_accuracy"] is None
    assert fleet["false_alarms"] >= 6


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"evaluate {FLEET} --out x --failures f.csv --ran-to-failure", "Give one of them"),
        (f"evaluate {FLEET} --out x --alpha 20", "between 0 and 1"),
        (f"evaluate {FLEET} --out x --compare treshold=3", "Did you mean 'threshold'"),
        (f"evaluate {FLEET} --out x --compare absent.toml", "Cannot read the config"),
        (f"run {FLEET} --out fleet/fleet.toml", "not a folder"),
        ("run absent.csv --config fleet/fleet.toml --out x", "absent.csv"),
        ("simulate", "--out DIR"),
        ("simulate --out x --loop", "need --broker"),
        ("simulate --out x --kind baring", "Did you mean 'bearing'"),
    ],
)
def test_a_wrong_call_is_refused_before_anything_is_written(manual, line, message):
    with pytest.raises(UsageError, match=message):
        call(line)
    assert not (manual / "x").exists()


def test_a_pipe_gets_plain_text_that_ends_with_the_rows(tmp_path):
    name = "[red]pump\u202e"
    rows = [f"{name},{time},{time / 10}" for time in range(99)]
    text = "\n".join(["asset,time,value", *rows, f"{name},soon,1", ",5,1"])
    done = wearcast(
        "run", "-", *DEGRADATION.split(), "--out", tmp_path, input=text, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    assert "[red]pump\\u202e" in done.stdout
    totals, *reasons = done.stdout.splitlines()[-3:]
    assert totals == "99 rows used, 2 rejected."
    assert sorted(reason.split(",")[0].strip() for reason in reasons) == [
        "1 bad asset",
        "1 bad time",
    ]
    assert len(contents(tmp_path)) == 4


def test_a_terminal_gets_progress_and_colour(manual):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "wearcast", "run", *FLEET.split(), "--out", "shown"]
    environment = {k: v for k, v in os.environ.items() if k != "NO_COLOR"} | {"TERM": "xterm"}
    shown = b""
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment):
        os.close(terminal)
        with open(reader, "rb", buffering=0) as screen, contextlib.suppress(OSError):
            while chunk := screen.read(4096):
                shown += chunk
    assert b"Replaying" in shown
    assert b"\x1b[1;31m" in shown


def test_a_fleet_is_sent_to_kafka(broker, prefix):
    call(f"simulate --kind pv --assets 2 --life 1s --broker {broker.address} --prefix {prefix}")
    sent = read_topic(broker.address, f"{prefix}.readings")
    assert {record.key for record in sent} == {b"pv-module-001", b"pv-module-002"}
    assert len(sent) > 4


@pytest.mark.heavy
def test_the_demo_shows_every_kind_and_status(tmp_path):
    done = wearcast("demo", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert "simulated" in done.stdout
    last = {
        (record["kind"], record["asset"]): record for record in records_in(tmp_path, "forecasts")
    }
    assert {kind for kind, _ in last} == set(kind_names())
    statuses = {record["status"] for record in last.values()}
    assert statuses == {"learning", "healthy", "degrading", "failed"}
    assert not records_in(tmp_path, "rejected")
    assert '"is_simulated":true' in (tmp_path / "report.html").read_text(encoding="utf-8")
