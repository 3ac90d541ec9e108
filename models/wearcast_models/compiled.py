"""Decorators that compile loops with numba and keep its disk cache from going stale.

numba only notices edits to the file that defines a cached function, not to the files whose
functions and constants were compiled into it. It names cache files after the function, so a
digest of every imported Wearcast module goes into that name.
"""

import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_IMPORT = re.compile(r"^(?:from|import) wearcast_models\.([\w.]+)(?: import (\([^)]*|.*))?", re.M)
_PACKAGE_ROOT = Path(__file__).parent


def kernel(function: Function, *, fastmath: bool | set[str] = False) -> Function:
    """Compile on first call and cache on disk. Division by zero gives inf or NaN, as in numpy."""
    function.__qualname__ += "_" + _source_digest(Path(inspect.getfile(function)))
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath)
    return cast(Function, compiler(function))


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered so that they vectorise. NaN and inf still work.

    The order is fixed at compile time by the loop's length, so sum over particles or
    trajectories in it, and never over the readings of a block.
    """
    return kernel(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def inlined(function: Function) -> Function:
    """For a generic algorithm that takes a model's functions as arguments, called by a kernel."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def helper(function: Function) -> Function:
    """For a small function that only kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(error_model="numpy", forceinline=True)(function))


@functools.cache
def _source_digest(source: Path) -> str:
    texts: dict[Path, str] = {}
    waiting = [source]
    while waiting:
        path = waiting.pop()
        if path in texts or not path.is_file():
            continue
        texts[path] = path.read_text(encoding="utf-8")
        for module, names in _IMPORT.findall(texts[path]):
            base = _PACKAGE_ROOT.joinpath(*module.split("."))
            waiting += [base.with_suffix(".py"), base / "__init__.py"]
            waiting += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.blake2b("".join(sorted(texts.values())).encode(), digest_size=5).hexdigest()
