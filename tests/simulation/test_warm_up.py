import os
import subprocess
import sys

import pytest

from tests.engine.toy import Toy
from wearcast.simulation import fleet
from wearcast.simulation.warm_up import warm_up_kind


def test_a_kind_without_a_simulator_is_passed_over(monkeypatch):
    monkeypatch.setattr(fleet, "load_kind", lambda name: Toy)
    assert not warm_up_kind("toy")


@pytest.mark.slow
def test_after_compile_nothing_is_left_for_the_demo_or_a_fit(tmp_path):
    def errors_of(cache, line):
        variables = {"NUMBA_CACHE_DIR": cache, "WEARCAST_COMPILED": "ahead"}
        command = [sys.executable, "-m", "wearcast", *line.split()]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    assert "Compiling for this machine" in errors_of("ahead", "compile")
    errors_of("later", "demo")
    errors_of("later", "simulate --assets 4 --out fleet")
    for kind in ("battery", "bearing", "degradation"):
        own = f"--config fleet/fleet.toml --monitor {kind} --out model.json"
        errors_of("later", f"fit fleet/readings/{kind}.csv {own}")
    assert not list((tmp_path / "later").rglob("*.nbc"))
