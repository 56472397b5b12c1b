"""How Numba compiles the kernels, and where it caches the machine code."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event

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


class _Announcer(event.Listener):  # type: ignore[misc]
    """Tell the user once why a run is slow to start. Loading from the cache is not reported."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].__module__.startswith(__package__):
            self.said = True
            log.info("compiling the signal processing for this machine; later runs start at once")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _TolerantCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, except that a damaged file or a full disk only costs a compilation."""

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


def _cached(function: F) -> F:
    """This is `numba.njit(cache=True)` with the tolerant cache, for which Numba has no option."""
    dispatcher = _compile()(function)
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


def kernel(function: F) -> F:
    """Compile a function on its first use, and cache the result.

    The cache is beside the source, in the user's cache folder, or in a temporary folder: the first
    of these that can be written.
    """
    with suppress(RuntimeError):
        return _cached(function)
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_folder()
        return _cached(function)
    except (RuntimeError, OSError, AttributeError):
        return _compile()(function)
    finally:
        numba.config.CACHE_DIR = usual


def helper(function: F) -> F:
    """Compile a function into the kernels that call it.

    A kernel's cache notices only changes to its own file, so keep a helper in its callers' file.
    """
    return _compile(no_cpython_wrapper=True)(function)
