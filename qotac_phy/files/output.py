"""Write files safely: never replace an input, and keep an earlier result if a run fails."""

import errno
import itertools
import logging
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from ..errors import require
from .text import StrPath

log = logging.getLogger(__name__)


class NotReplacedError(PermissionError):
    """An older file could not be replaced, so the new one was saved under another name."""


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def check_outputs(outputs: Iterable[StrPath | None], inputs: Iterable[StrPath | None] = ()) -> None:
    """Refuse, before any work is done, an output that is an input or cannot be written."""
    taken = [(Path(path), "an input") for path in inputs if path is not None]
    for path in (Path(path) for path in outputs if path is not None):
        require(not path.is_dir(), f"{path}: is a folder")
        require(path.parent.is_dir(), f"{path}: its folder does not exist")
        for other, role in taken:
            require(not _same(path, other), f"{path}: is also {role}; choose another name")
        # A user's combiner or scheme may import any Python file, so all of them are protected.
        is_code = path.resolve().suffix.lower() == ".py" and path.exists()
        require(not is_code, f"{path}: is a Python file; choose another name")
        taken.append((path, "another output"))


def unused_name(path: Path, tag: str) -> Path:
    """Turn `results.csv` into `results.TAG.csv`, and add a number if that file exists too."""
    names = (f"{path.stem}.{tag}{n or ''}{path.suffix}" for n in itertools.count())
    return next(path.with_name(name) for name in names if not path.with_name(name).exists())


class Scratch:
    """A temporary file, which is deleted when this object is no longer used."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="qotac-")) / "samples"
        weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)

    def open(self) -> IO[bytes]:
        return self.path.open("rb")


@contextmanager
def writing(path: StrPath) -> Iterator[None]:
    """Add the file's name to an `OSError` that has none, such as the error for a full disk."""
    try:
        yield
    except OSError as error:
        error.filename = error.filename or str(path)
        raise


def append_whole(stream: IO[bytes], data: bytes | memoryview) -> None:
    """Append to an unbuffered file. If that fails, as on a full disk, none of the data remain."""
    start, rest = stream.tell() if stream.seekable() else None, memoryview(data)
    try:
        while rest.nbytes:
            rest = rest.cast("B")
            rest = rest[stream.write(rest) :]
    except BaseException:
        if start is not None:
            with suppress(OSError):
                stream.truncate(start)
                stream.seek(start)
        raise


def _keep(scratch: Path, target: Path, tag: str) -> Path:
    """Rename a file to an unused name beside the target, and return that name."""
    return scratch.rename(unused_name(target, tag))


def move_into_place(new: Path, target: Path) -> None:
    """Replace `target` by `new`. Windows refuses this while a program has `target` open."""
    try:
        os.replace(new, target)
    except PermissionError:
        raise NotReplacedError(
            errno.EACCES,
            "cannot be replaced, perhaps because another program has it open. "
            f"The new file is {_keep(new, target, 'new')}",
            str(target),
        ) from None


@contextmanager
def replacing(path: StrPath, keep_interrupted: bool = False) -> Iterator[Path]:
    """Give a temporary path to write to, and rename it to `path` if the `with` block succeeds.

    If the block fails or writes nothing, `path` stays as it was. With `keep_interrupted`, what was
    written before a `KeyboardInterrupt` is kept as `NAME.partial.SUFFIX`.
    """
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
        with writing(path):
            yield Path(path)
        return
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name[-100:]}")
    try:
        yield scratch
        if scratch.exists():
            move_into_place(scratch, target)
    except KeyboardInterrupt:
        if keep_interrupted and scratch.exists():
            log.warning(
                "interrupted. The output so far is in %s", _keep(scratch, target, "partial")
            )
        raise
    except NotReplacedError:
        if scratch.exists():  # the error is about another output of the same run
            log.warning("%s is unchanged. The new file is %s", path, _keep(scratch, target, "new"))
        raise
    except OSError as error:
        if str(error.filename or scratch) == str(scratch):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()
