import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.heavy


def write_package(folder, leaf):
    package = folder / "wearcast_models"
    package.mkdir()
    source = ROOT / "models/wearcast_models/compiled"
    shutil.copytree(source, package / "compiled", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    (package / "middle.py").write_text(f"from wearcast_models.{leaf} import FACTOR\n")
    (package / "top.py").write_text(
        "from wearcast_models.compiled import kernel\n"
        "from wearcast_models.middle import FACTOR\n"
        "@kernel\n"
        "def scale(value):\n"
        "    return FACTOR * value\n"
    )
    return package


def run(folder, module="wearcast_models.top", **variables):
    """Prints the result, and whether it came from the cache."""
    code = f"from {module} import scale as s; print(s(7), len(s.stats.cache_hits))"
    command, environment = [sys.executable, "-Bc", code], os.environ | variables
    return subprocess.run(
        command, cwd=folder, env=environment, text=True, capture_output=True, check=True
    )


@pytest.mark.parametrize(("leaf", "hits_after_other_edit"), [("leaf", 0), ("settings", 1)])
def test_an_edit_to_an_imported_constant_is_never_served_from_the_cache(
    tmp_path, leaf, hits_after_other_edit
):
    package = write_package(tmp_path, leaf)

    def run_with(factor, rest=""):
        (package / f"{leaf}.py").write_text(f"FACTOR = (\n    {factor}\n)\n\n{rest}")
        return run(tmp_path).stdout.strip()

    results = [run_with(2), run_with(2, "class Settings: ..."), run_with(3)]
    assert results == ["14 0", f"14 {hits_after_other_edit}", "21 0"]


@pytest.mark.parametrize(
    ("importing", "callee"), [("import far", "far.times"), ("from far import times", "times")]
)
def test_an_edit_to_a_callee_outside_the_package_is_never_served_from_the_cache(
    tmp_path, importing, callee
):
    write_package(tmp_path, "leaf")
    top = "from wearcast_models.compiled import helper, kernel\n"
    (tmp_path / "near.py").write_text(
        f"{top}{importing}\n@kernel\ndef scale(value):\n    return {callee}(value)\n"
    )
    for factor in (2, 3):
        (tmp_path / "far.py").write_text(f"{top}@helper\ndef times(x):\n    return {factor} * x\n")
        assert run(tmp_path, "near").stdout.strip() == f"{7 * factor} 0"


def test_with_nowhere_to_cache_it_compiles_and_names_the_remedy(tmp_path):
    package = write_package(tmp_path, "leaf")
    (package / "leaf.py").write_text("FACTOR = 2\n")
    # Not even root can make a folder where a file stands.
    blocked = package / "__pycache__"
    blocked.touch()

    done = run(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")

    assert done.stdout.strip() == "14 0"
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_was_cut_short_is_a_miss(tmp_path, suffix):
    package = write_package(tmp_path, "leaf")
    (package / "leaf.py").write_text("FACTOR = 2\n")
    run(tmp_path, NUMBA_CACHE_DIR="")
    (cached,) = package.glob(f"__pycache__/*.{suffix}")
    cached.write_bytes(cached.read_bytes()[:30])

    done = run(tmp_path, NUMBA_CACHE_DIR="")

    assert done.stdout.strip() == "14 0"
    assert "NUMBA_CACHE_DIR" in done.stderr


@pytest.mark.parametrize(
    ("importing", "layout"),
    [("from own.far import PAIR", "PAIR"), ("from own import far", "far.PAIR")],
)
def test_a_change_of_a_record_outside_the_package_is_never_served_from_the_cache(
    tmp_path, importing, layout
):
    write_package(tmp_path, "leaf")
    (tmp_path / "own").mkdir()
    (tmp_path / "own/near.py").write_text(
        f"import numpy as np\nfrom wearcast_models.compiled import kernel\n{importing}\n@kernel\n"
        f"def scale(value):\n    return np.array([value, -1.0]).view({layout})[0].a\n"
    )
    for names, expected in ("ab", "7.0 0"), ("ba", "-1.0 0"):
        definition = f"import numpy\nPAIR = numpy.dtype([(name, float) for name in '{names}'])\n"
        (tmp_path / "own/far.py").write_text(definition)
        assert run(tmp_path, "own.near").stdout.strip() == expected
