"""These tests install the example kind from docs/kinds/your-own.md, and run it."""

import json
import os
import re
import shlex
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support import ROOT, wearcast
from wearcast_models.settings import YEAR_S

BLOCKS = dict(
    re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/kinds/your-own.md").read_text("utf-8"), re.S)
)


def install(folder):
    """Lay out what pip would, without the build backend that it would have to download."""
    project = tomllib.loads(BLOCKS["toml"])["project"]
    name, version = project["name"].replace("-", "_"), project["version"]
    metadata = folder / f"{name}-{version}.dist-info"
    metadata.mkdir(parents=True)
    (folder / f"{name}.py").write_text(BLOCKS["python"])
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
    [(group, points)] = project["entry-points"].items()
    lines = [f"[{group}]", *(f"{key} = {target}" for key, target in points.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))


def test_the_example_is_under_sixty_lines():
    assert len(BLOCKS["python"].splitlines()) < 60


def test_the_example_forecasts_and_alarms_through_its_entry_point(tmp_path):
    install(tmp_path / "site")
    years = np.arange(45) / 4
    thickness = 10 - 0.5 * years + np.random.default_rng(0).normal(0, 0.05, years.size)
    start = datetime(2015, 1, 1, tzinfo=UTC)
    times = [(start + timedelta(seconds=year * YEAR_S)).isoformat() for year in years]
    lines = [f"P1,{time},{value:.3f}" for time, value in zip(times, thickness, strict=True)]
    (tmp_path / "pipes.csv").write_text("\n".join(["asset,time,thickness", *lines]))

    _, *call = shlex.split(BLOCKS["sh"].splitlines()[-1])
    result = wearcast(*call, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})

    assert result.returncode == 0, result.stderr
    forecasts, alarms = (
        [json.loads(line) for line in (tmp_path / f"results/{name}.jsonl").read_text().splitlines()]
        for name in ("forecasts", "alarms")
    )
    assert forecasts[24]["rul"]["p50"] / YEAR_S == pytest.approx(4, rel=0.05)
    assert [alarm["rule"] for alarm in alarms] == ["rul_low", "failed"]
    assert "P1" in (tmp_path / "results/report.html").read_text("utf-8")
