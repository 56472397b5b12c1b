"""Write tables of results as CSV, and keep the journal from which a long sweep resumes."""

import csv
import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..dsp import Real
from ..errors import require
from .output import replacing
from .text import StrPath

log = logging.getLogger(__name__)


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def write_table(path: StrPath, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows with the same keys as a CSV file, with the keys as its header."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)


class Journal:
    """A file that records each finished job of a sweep as one line of JSON.

    Its first line identifies the sweep and the code of the user's functions, so that results of
    another sweep are never reused.
    """

    def __init__(self, path: Path, identity: str, code: str) -> None:
        self._path, self._sweep = path, f"qotac sweep journal 1 {identity}"
        self._heading = f"{self._sweep} {code}"

    def load(self) -> dict[int, Real]:
        """Return the results of the finished jobs, by job number."""
        lines = self._path.read_text(errors="replace").splitlines() if self._path.exists() else []
        require(
            not lines or lines[0].startswith(self._sweep),
            f"{self._path}: holds the progress of another sweep; finish that one, or delete it",
        )
        if lines and lines[0] != self._heading:
            log.warning("a function has changed since this sweep stopped, so it starts again")
            self.remove()
            return {}
        done = {}
        for line in lines[1:]:
            with suppress(ValueError, TypeError):  # a killed run leaves half a line
                key, outcome = json.loads(line)
                done[key] = np.array(outcome)
        return done

    def add(self, key: int, outcome: Real) -> None:
        with self._path.open("a") as stream:
            heading = "" if stream.tell() else self._heading
            stream.write(f"{heading}\n{json.dumps([key, outcome.tolist()])}")

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
