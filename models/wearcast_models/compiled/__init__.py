"""Provides decorators that compile functions with numba and keep its disk cache from going stale.

numba notices edits only to the file that defines a cached function. It misses edits to the other
files whose functions and constants were compiled into it. But it names cache files after the
function, so `kernel` adds a digest to that name. The digest covers the source of the function's
module and of the `wearcast_models` modules that it imports, and the numpy dtypes and numeric
constants among its globals.

The cache only saves time. If it cannot be read or written, that is logged and the code is compiled.
"""

import functools
import hashlib
import inspect
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import is_jitted

from wearcast_models.compiled import numba_internals

# Logs when each kernel starts to compile, and at debug level when it is done.
log = logging.getLogger("wearcast.compiling")

_IMPORT = re.compile(r"^(?:from|import) wearcast_models\.([\w.]+)(?: import (\([^)]*|.*))?", re.M)
# Matches the definition of an upper-case name, with its continuation lines.
_CONSTANT = re.compile(r"^[A-Z_][A-Z\d_]*\b.*(?:\n[ )\]}].*)*", re.M)
_PACKAGE_ROOT = Path(__file__).parents[1]
# Every kind imports these two files. Compiled code can take only constants from them, so only their
# constants go into a digest.
_INTERFACES = (_PACKAGE_ROOT / "kind.py", _PACKAGE_ROOT / "settings.py")
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

_kernels: set[object] = set()
# The digest of each module that has compiled functions, by the module's name.
_digests: dict[str, str] = {}


def kernel[Function: Callable[..., Any]](
    function: Function, *, fastmath: bool | set[str] = False
) -> Function:
    """Compile a function with numba at its first call, and cache the machine code on disk.

    The function runs without the GIL. Division by zero gives inf or NaN, as in numpy.
    """
    function.__qualname__ += "_" + _module_digest(function)
    compiled = numba.njit(nogil=True, fastmath=fastmath, **_OPTIONS)(function)
    _kernels.add(compiled)
    try:
        numba_internals.enable_caching(compiled)
    except RuntimeError:
        _warn_of_no_cache()
    return cast(Function, compiled)


def vector_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile and cache a function with numba, and let its sums be reordered to vectorise them.

    NaN and inf still work. The order of a sum depends on the loop's length. So sum over particles
    or trajectories, and never over the readings of a block, or the result would depend on how the
    input was split.
    """
    return kernel(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that numba inlines into each compiled function that calls it.

    Use this for a generic algorithm that takes a model's functions as arguments.
    """
    _module_digest(function)
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def helper[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a small function with numba, for other compiled functions to call.

    LLVM inlines it into each caller, so its machine code is cached as a part of theirs.
    """
    _module_digest(function)
    return cast(Function, numba_internals.for_kernels(function, forceinline=True, **_OPTIONS))


class _CompileLogger(event.Listener):  # type: ignore[misc]
    """Logs when numba starts and finishes compiling one of Wearcast's cached functions."""

    def on_start(self, compilation: Any) -> None:
        self._log(logging.INFO, "Compiling %s, once for this machine.", compilation)

    def on_end(self, compilation: Any) -> None:
        self._log(logging.DEBUG, "Compiled %s.", compilation)

    def _log(self, level: int, message: str, compilation: Any) -> None:
        if (compiled := compilation.data["dispatcher"]) in _kernels:
            module = re.sub(r"^\w+\.(kinds\.)?", "", compiled.__module__)
            name = f"{module}.{compiled.__name__}"
            log.log(level, message, name, extra={"kernel": name})


event.register("numba:compile", _CompileLogger())


@functools.cache
def _warn_of_no_cache() -> None:
    logging.getLogger("wearcast").warning(
        "No folder for compiled code is writable, so every start compiles for a minute or so. "
        "Set NUMBA_CACHE_DIR to a folder that is."
    )


def _module_digest(function: Callable[..., Any]) -> str:
    """Return the digest of the function's module, and record it for the modules that import it.

    Outside this package, an import is followed only if that module has compiled functions.
    """
    if function.__module__ not in _digests:
        imported = function.__globals__.values()
        modules = {
            value.__name__ if inspect.ismodule(value) else _module_of_compiled(value)
            for value in imported
        }
        parts = [_digests[module] for module in sorted(modules & _digests.keys())]
        parts += _sources(Path(inspect.getfile(function)))
        parts += _constants_in_reach(function)
        # numba's own cache key leaves out whether bounds are checked.
        parts.append(f"boundscheck={bool(numba.config.BOUNDSCHECK)}")
        digest = hashlib.blake2b("".join(parts).encode(), digest_size=5)
        _digests[function.__module__] = digest.hexdigest()
    return _digests[function.__module__]


def _constants_in_reach(function: Callable[..., Any]) -> list[str]:
    """Describe the numpy dtypes and constants that numba could compile into the function.

    They are the globals of its module, and of the modules of its own package that it imports. Their
    values are used, so it does not matter in which file they were defined.
    """
    package = function.__module__.partition(".")[0]
    namespaces = [function.__globals__] + [
        vars(module)
        for module in function.__globals__.values()
        if inspect.ismodule(module) and module.__name__.partition(".")[0] == package
    ]
    return sorted(
        f"{name}={description}"
        for namespace in namespaces
        for name, value in namespace.items()
        if (description := _describe_constant(value, name.isupper()))
    )


def _describe_constant(value: object, is_constant: bool) -> str:
    if isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, type) and issubclass(value, tuple):
        return str(getattr(value, "_fields", ""))
    if is_constant and isinstance(value, tuple):
        return str([_describe_constant(item, is_constant) for item in value])
    if is_constant and isinstance(value, int | float | np.number):
        return repr(value)
    # A `stored_arrays.Fields` has its numpy dtype as an attribute.
    layout = getattr(value, "dtype", None) if is_constant else None
    return str(layout) if isinstance(layout, np.dtype) else ""


def _module_of_compiled(value: object) -> str:
    return value.__module__ if is_jitted(value) else ""


@functools.cache
def _compiled_part(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path not in _INTERFACES:
        return text
    return "".join(_CONSTANT.findall(text))


@functools.cache
def _imported(path: Path) -> list[Path]:
    paths = []
    for module, names in _IMPORT.findall(_compiled_part(path)):
        base = _PACKAGE_ROOT.joinpath(*module.split("."))
        if base.is_dir():
            paths += [base / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))]
        else:
            paths.append(base.with_suffix(".py"))
    return list(filter(Path.is_file, paths))


def _sources(source: Path) -> list[str]:
    texts: dict[Path, str] = {}
    pending = [source] if source.is_file() else []
    while pending:
        path = pending.pop()
        if path not in texts:
            texts[path] = _compiled_part(path)
            pending += _imported(path)
    return sorted(texts.values())
