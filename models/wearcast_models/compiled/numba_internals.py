"""Holds every use of numba's private API: quicker loading and compiling, and precompiled code.

None of it changes what a compiled function computes. On a release of numba that this was not tested
with, the speed-ups are off. Errors of the disk cache are still logged instead of raised.
"""

import contextlib
import functools
import inspect
import logging
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

IS_TESTED = numba.version_info.short == (0, 68) and not numba.config.DISABLE_JIT

# A read-only cache folder of precompiled code, as in the container image.
_PRECOMPILED_DIR = os.environ.get("WEARCAST_COMPILED")
_X86_64_V3 = ("avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")


def enable_caching(dispatcher: Any) -> None:
    """Turn on a compiled function's disk cache. Raise `RuntimeError` if no folder is writable."""
    dispatcher.enable_caching()
    if IS_TESTED:
        dispatcher._cache = cache = _FastCache(dispatcher._cache, dispatcher.py_func)
        dispatcher.compile = functools.partial(_compile, dispatcher.compile, cache)
    for name in ("contains", "load_overload", "save_overload"):
        if method := getattr(getattr(dispatcher, "_cache", None), name, None):
            setattr(dispatcher._cache, name, functools.partial(_logging_errors, method))


def _logging_errors(method: Callable[..., Any], *arguments: Any) -> Any:
    """Call a method of the cache. If it fails, log that and return None, which means a miss."""
    try:
        return method(*arguments)
    except MemoryError:
        raise
    except Exception as error:  # Unpickling a truncated file can raise almost any error.
        _warn_of_cache_error(f"{type(error).__name__}: {getattr(error, 'strerror', error)}")
        return None


@functools.cache
def _warn_of_cache_error(cause: str) -> None:
    logging.getLogger("wearcast").warning(
        "The cache of compiled code could not be used (%s), so the next start compiles again. "
        "Free some space, or set NUMBA_CACHE_DIR to an empty folder.",
        cause,
    )


def for_kernels(function: Callable[..., Any], **options: Any) -> Any:
    """Compile as `numba.njit` does, but build the wrapper for Python only if Python calls it."""
    if not IS_TESTED:
        return numba.njit(**options)(function)
    dispatcher = numba.njit(no_cpython_wrapper=True, **options)(function)
    python_entry = functools.cache(lambda: numba.njit(**options)(function))
    # The dispatcher's table of overloads is kept empty. A call from Python then always reaches
    # `_compile_for_args`, which returns the function to call instead.
    dispatcher._insert = lambda *_: None
    dispatcher._compile_for_args = lambda *_, **__: python_entry()
    return dispatcher


class _FastCache:
    """Wraps numba's cache so that it loads quickly, and also finds precompiled code.

    numba's own cache initialises the whole compiler before it loads, which takes half a second.
    """

    def __init__(self, original: Any, function: Callable[..., Any]) -> None:
        self._original = original
        original._impl.reduce = functools.partial(
            _without_unused_environments, original._impl.reduce
        )
        self._files = [original._cache_file]
        self.lock_path = Path(original.cache_path, f"{original._impl.filename_base}.lock")
        if _PRECOMPILED_DIR:
            locator = original._impl.locator
            folder = Path(
                _PRECOMPILED_DIR, locator.get_suitable_cache_subpath(inspect.getfile(function))
            )
            location = str(folder), original._impl.filename_base, locator.get_source_stamp()
            self._files.append(type(original._cache_file)(*location))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def contains(self, signature: Any) -> bool:
        codegen = numba.core.registry.cpu_target.target_context.codegen()
        key = self._original._index_key(signature, codegen)
        return any(key in file._load_index() for file in self._files)

    def load_overload(self, signature: Any, context: Any) -> Any:
        numba.core.runtime.rtsys.initialize(context)
        key = self._original._index_key(signature, context.codegen())
        with self._original._guard_against_spurious_io_errors():
            for file in self._files:
                if (stored := file.load(key)) is not None:
                    return self._original._impl.rebuild(context, stored)
        return None


def _without_unused_environments(reduce: Callable[[Any], Any], result: Any) -> tuple[Any, ...]:
    """Serialise a compiled function without the environments of callees that it does not need.

    Loading a callee's environment imports its module, and for `sum` that imports scipy. Compiled
    code takes only constants from an environment. numba's `hashing` is kept, because importing it
    defines symbols.
    """
    *stored, environments = reduce(result)
    needed = (
        environment
        for environment in environments
        if environment.consts or environment.globals["__name__"].endswith(".hashing")
    )
    return *stored, tuple(needed)


def _compile(load_or_compile: Callable[[Any], Any], cache: _FastCache, signature: Any) -> Any:
    with numba.core.compiler_lock.global_compiler_lock:
        if cache.contains(signature):
            return load_or_compile(signature)
        with _file_lock(cache.lock_path), _cheaper_checks():
            return load_or_compile(signature)


@contextlib.contextmanager
def _file_lock(path: Path) -> Iterator[None]:
    """Lock a file, so that one process compiles a kernel while the others wait to load it."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            # Not every file system has locks.
            with contextlib.suppress(OSError):
                fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def _cheaper_checks() -> Iterator[None]:
    """Replace two of numba's array checks, which take a third of our kernels' compile time."""
    from numba.np import arrayobj

    original = arrayobj.raise_with_shape_context, arrayobj._compatible_view
    arrayobj.raise_with_shape_context, arrayobj._compatible_view = _make_cheaper_checks()
    try:
        yield
    finally:
        arrayobj.raise_with_shape_context, arrayobj._compatible_view = original


@functools.cache
def _make_cheaper_checks() -> tuple[Any, Any]:
    from numba.np.arrayobj import _compatible_view

    def raise_slice_error(source_shape: Any, slice_shape: Any) -> None:
        """Raise without naming the shapes, for which numba would compile its string handling."""
        raise ValueError("cannot assign slice from input of different size")

    def check_view(array: Any, dtype: Any) -> Any:
        """Skip the check for a C-ordered array. Only its size matters, and `view` checks that."""
        if array.layout == "C" and array.ndim:
            return lambda array, dtype: None
        return lambda array, dtype: _compatible_view(array, dtype)

    numba.extending.overload(check_view, strict=False)(check_view)
    return numba.extending.register_jitable(raise_slice_error), check_view


def _target_generic_processor() -> None:
    """Compile for a generic processor, so that precompiled code matches on many models of CPU."""
    from llvmlite.binding import get_host_cpu_features

    try:
        is_v3 = all(map(get_host_cpu_features().get, _X86_64_V3))
    except RuntimeError:
        is_v3 = False
    os.environ.update(NUMBA_CPU_NAME="x86-64-v3" if is_v3 else "generic", NUMBA_CPU_FEATURES="")
    numba.config.reload_config()


if _PRECOMPILED_DIR and IS_TESTED and "NUMBA_CPU_NAME" not in os.environ:
    _target_generic_processor()
