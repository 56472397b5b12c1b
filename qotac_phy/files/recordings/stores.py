"""Read files by name from a folder or from an archive. Archives are not unpacked to disk."""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Protocol

from ...errors import InputError, require

MAX_ARCHIVE_MEMBERS = 1000
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    NotImplementedError,
    RuntimeError,
    UnicodeError,
)


class Store(Protocol):
    """A place that holds named files."""

    def size(self, name: str) -> int | None:
        """Return the file's size in bytes, or None if there is no such file."""

    def path(self, name: str) -> Path:
        """Return the path on disk that holds the file, which may be that of an archive."""

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]: ...


class Folder:
    """The files in one folder on disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def size(self, name: str) -> int | None:
        return self.path(name).stat().st_size if self.path(name).is_file() else None

    def path(self, name: str) -> Path:
        return self._folder / name

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with self.path(name).open("rb") as stream:
            yield stream


@contextmanager
def _unpacking() -> Iterator[None]:
    """Turn the errors of a damaged archive into an `InputError`."""
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"is a damaged or incomplete archive: {str(error).splitlines()[:1]!s:.80}"
        ) from None


class Archive:
    """The files in a zip file, or in a plain or compressed tar file."""

    def __init__(self, path: Path) -> None:
        self._path, self._zipped = path, path.suffix.lower() == ".zip"
        self.sizes: dict[str, int] = {}
        with _unpacking():
            for count, (name, size) in enumerate(self._members()):
                require(count < MAX_ARCHIVE_MEMBERS, f"has over {MAX_ARCHIVE_MEMBERS} members")
                if size is not None and not Path(name).name.startswith("._"):  # added by macOS
                    self.sizes[name] = size

    def _members(self) -> Iterator[tuple[str, int | None]]:
        if self._zipped:
            with zipfile.ZipFile(self._path) as zipped:
                yield from ((member.filename, member.file_size) for member in zipped.infolist())
        else:
            with tarfile.open(self._path) as tar:
                yield from ((item.name, item.size if item.isfile() else None) for item in tar)

    def size(self, name: str) -> int | None:
        return self.sizes.get(name)

    def path(self, name: str) -> Path:
        return self._path

    @contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with _unpacking():
            if self._zipped:
                with zipfile.ZipFile(self._path) as zipped, zipped.open(name) as stream:
                    yield stream
            else:
                with tarfile.open(self._path) as tar:
                    member = tar.extractfile(name)
                    assert member is not None
                    yield member
