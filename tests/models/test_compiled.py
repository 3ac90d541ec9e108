import shutil
import subprocess
import sys

from tests.support import ROOT


def test_an_edit_to_an_imported_module_is_never_served_from_the_cache(tmp_path):
    package = tmp_path / "wearcast_models"
    package.mkdir()
    shutil.copy(ROOT / "models/wearcast_models/compiled.py", package)
    (package / "__init__.py").touch()
    (package / "middle.py").write_text("from wearcast_models.leaf import FACTOR\n")
    (package / "top.py").write_text(
        "from wearcast_models.compiled import kernel\n"
        "from wearcast_models.middle import FACTOR\n"
        "@kernel\n"
        "def scale(value):\n"
        "    return FACTOR * value\n"
    )

    def run(factor):
        (package / "leaf.py").write_text(f"FACTOR = {factor}\n")
        code = "from wearcast_models.top import scale as s; print(s(7), len(s.stats.cache_hits))"
        return subprocess.check_output(
            [sys.executable, "-Bc", code], cwd=tmp_path, text=True
        ).split()

    assert [run(2), run(2), run(3)] == [["14", "0"], ["14", "1"], ["21", "0"]]
