"""How Numba compiles the kernels, and where it caches the machine code."""

import gc
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numba
from numba.core import caching, event, registry
from numba.core.types.misc import unliteral

from . import simd, simd_instructions

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

# Without `forceinline`, a kernel that was just compiled calls another copy of its helpers than one
# that was loaded from the cache. The two copies round differently, and so would the results.
_compile = partial(
    numba.njit,
    nogil=True,
    fastmath=True,
    error_model="numpy",
    forceinline=True,
    no_cfunc_wrapper=True,
)


def _is_ours(compilation: Any) -> bool:
    return str(compilation.data["dispatcher"].__module__).startswith("qotac_phy.")


class _Announcer(event.Listener):  # type: ignore[misc]
    """Tell the user once why a run is slow to start. Loading from the cache is not reported."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and _is_ours(started):
            self.said = True
            log.info("compiling the signal processing for this machine; later runs start at once")

    def on_end(self, ended: Any) -> None:
        pass


class _QuickCompilation(event.Listener):  # type: ignore[misc]
    """Change two settings while a kernel compiles, which together save a third of the time.

    Python's garbage collector is paused, and LLVM does not unroll loops of unknown length. The
    kernels' loops are short, so they also run faster that way.
    """

    depth, collecting = 0, False

    def on_start(self, started: Any) -> None:
        if not self.depth and _is_ours(started):
            self.depth, self.collecting = 1, gc.isenabled()
            gc.disable()
            llvmlite.binding.set_option("", "-unroll-runtime=false")
        elif self.depth:
            self.depth += 1

    def on_end(self, ended: Any) -> None:
        if self.depth == 1:
            llvmlite.binding.set_option("", "-unroll-runtime=true")
            if self.collecting:
                gc.enable()
        self.depth = max(self.depth - 1, 0)


event.register("numba:compile", _Announcer())
event.register("numba:compile", _QuickCompilation())


@cache
def _digest(module: str) -> str:
    """Return a hash of a module's source, and of those from which it imports kernels or tuples."""
    names = vars(sys.modules[module])
    compiled = (x for x in names.values() if hasattr(x, "py_func") or hasattr(x, "_fields"))
    used = {x.__module__ for x in compiled} - {module}
    imported = "".join(map(_digest, sorted(used))).encode()
    return hashlib.sha256(Path(names["__file__"]).read_bytes() + imported).hexdigest()


class _TolerantCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, except that a damaged file or a full disk only costs a compilation.

    It also notices a change to a kernel's helpers in other files, which Numba's own does not.
    """

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        modules = self._py_func.__module__, __name__, simd.__name__, simd_instructions.__name__
        return *super()._index_key(signature, codegen), *map(_digest, modules)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise almost anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index first, which may still be damaged
            super().save_overload(signature, compiled)


def _cached(function: F, fastmath: bool) -> F:
    """This is `numba.njit(cache=True)` with the tolerant cache, for which Numba has no option."""
    dispatcher = _compile(fastmath=fastmath)(function)
    dispatcher._cache = _TolerantCache(function)
    return dispatcher


def _private_folder() -> str:
    """Return a temporary folder that only this user can write to, as its code will be run."""
    folder = Path(tempfile.gettempdir(), f"qotac-phy-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


def kernel(function: F, fastmath: bool = True) -> F:
    """Compile a function on its first use, and cache the result.

    The cache is beside the source, in the user's cache folder, or in a temporary folder: the first
    of these that can be written. With `fastmath`, the compiler may reorder arithmetic, and it
    assumes that all numbers are finite.
    """
    with suppress(RuntimeError):
        return _cached(function, fastmath)
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_folder()
        return _cached(function, fastmath)
    except (RuntimeError, OSError, AttributeError):
        return _compile(fastmath=fastmath)(function)
    finally:
        numba.config.CACHE_DIR = usual


def strict_kernel(function: F) -> F:
    """Compile a function that must treat NaN and infinity correctly."""
    return kernel(function, fastmath=False)


class _Helper(registry.CPUDispatcher):  # type: ignore[misc]
    """A compiled function without the wrapper that Python needs, which is slow to compile."""

    def get_call_template(self, args: Any, named: Any) -> Any:
        # Numba would otherwise compile the function again for each constant that it is called with.
        return super().get_call_template(tuple(map(unliteral, args)), named)

    @cached_property
    def _as_kernel(self) -> Any:
        return kernel(self.py_func)

    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._as_kernel(*args, **named)


def helper(function: F) -> F:
    """Compile a function into the kernels that call it.

    If Python code calls it, as a test does, it is compiled once more as a kernel of its own.
    """
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = _compile(no_cpython_wrapper=True)(function)
    dispatcher.__class__ = _Helper
    return dispatcher
