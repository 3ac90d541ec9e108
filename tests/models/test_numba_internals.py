import os
import subprocess
import sys

import numpy as np
import pytest

from wearcast_models.arrays import float_record
from wearcast_models.compiled import helper, numba_internals

pytestmark = pytest.mark.heavy

KERNELS = """
from wearcast_models.compiled import kernel

@kernel
def total(values):
    return (2 * values).sum() + hash(values[0])
"""
# Prints the result, whether it was compiled, and whether the compiler's libraries were imported.
CALL = """
import sys, numpy, kernels
result = kernels.total(numpy.arange(1.0, 4.0))
print(result, len(kernels.total.stats.cache_misses), "scipy.linalg" in sys.modules)
"""
COMPILED, LOADED = "13.0 1 True", "13.0 0 False"
PAIR = float_record("first", "second")


@pytest.fixture
def start(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)

    def start(cache, before="", **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache), **variables}
        command = [sys.executable, "-c", before + CALL]
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
        )

    return start


def output_of(process):
    return process.communicate()[0].strip()


def test_the_pinned_numba_is_the_tested_one():
    """After an upgrade, change `IS_TESTED` and see that the other tests here pass."""
    assert numba_internals.IS_TESTED


def test_one_process_compiles_and_others_load_without_the_compiler(start):
    together = [start("cache"), start("cache")]
    assert sorted(output_of(process).split()[1] for process in together) == ["0", "1"]
    assert output_of(start("cache")) == LOADED
    untested = "import numba; numba.version_info = numba.version_info._replace(short=(9, 9))"
    assert output_of(start("cache", untested)) == "13.0 0 True"


def test_code_compiled_ahead_serves_another_model_of_processor(start, tmp_path):
    ahead = {"WEARCAST_COMPILED": str(tmp_path / "ahead")}
    assert output_of(start("ahead", **ahead)) == COMPILED
    # An image's layers round the times of its files.
    os.utime(tmp_path / "kernels.py", (1, 1))
    other = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'another'"
    assert output_of(start("empty", other, **ahead)) == LOADED


@helper
def second_of(values):
    return values.view(PAIR)[0].second


@helper
def fill(values, source):
    values[:] = source


def test_the_plainer_checks_refuse_what_numba_refuses():
    with numba_internals._cheaper_checks():
        assert second_of(np.arange(4.0)) == 1
        with pytest.raises(ValueError, match="not compatible"):
            second_of(np.arange(3.0))
        with pytest.raises(ValueError, match="contiguous"):
            second_of(np.arange(8.0)[::2])
        with pytest.raises(ValueError, match="different size"):
            fill(np.zeros(2), np.zeros(3))


def test_python_can_call_a_helper_that_a_kernel_has_called():
    double = helper(lambda value: 2 * value)
    assert numba_internals.numba.njit(lambda value: double(value))(2.0) == 4
    assert double(3.0) == 6
