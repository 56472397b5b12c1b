"""Printing for all commands. Results go to stdout, and messages go to stderr."""

import codecs
import io
import json
import logging
import math
import re
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NoReturn

import typer

from ..processes import on_windows

if TYPE_CHECKING:
    from rich.table import Table


_IN_ASCII = {"±": "+/-", "−": "-", "×": "x", "≥": ">=", "≤": "<=", "µ": "u", "φ": "phi", "ψ": "psi"}


def _spell_in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Replace the characters that an encoding lacks, by their usual spelling or by an escape."""
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(c) or ascii(c)[1:-1] for c in missing), error.end


codecs.register_error("spell_in_ascii", _spell_in_ascii)


def allow_any_encoding() -> None:
    """Let printing succeed on a terminal whose encoding lacks characters such as ±."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_in_ascii")


def plain(text: object) -> str:
    """Return the text as one line, with any control characters escaped."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
    # Replace missing characters now, so that a table's columns get the right widths.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return line.encode(encoding, "spell_in_ascii").decode(encoding)


def shell_command(words: Iterable[str]) -> str:
    """Join words into a command for this system's shell. `cmd.exe` knows only double quotes."""
    if not on_windows():
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)


def say(text: object) -> None:
    """Print a message to stderr."""
    with suppress(OSError):  # a closed pipe or a closed terminal must not end the run
        print(plain(text), file=sys.stderr)


def fail(text: object) -> NoReturn:
    """Print an error and exit with the status 1, which means that nothing usable was received."""
    say(f"error: {text}")
    raise typer.Exit(1)


class StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def print_json(document: Any) -> None:
    print(json.dumps(document))


def number(value: float | None, style: str = ".1f") -> str:
    return "-" if value is None else format(value, style)


def output_scores(summary: dict[str, Any]) -> str:
    """Return the scores of a scheme's output columns in a run's summary, as one line.

    Columns such as `data_0` and `data_1` are shown together, as the mean of their scores.
    """
    rates, parts = summary.get("error_rate", {}), []
    nmse = {
        k: 10 ** (x / 10) for k, x in summary.get("output_nmse_db", {}).items() if k not in rates
    }
    for title, scores in (("NMSE", nmse), ("Error rate", rates)):
        together: dict[str, list[float]] = {}
        for name, score in scores.items():
            together.setdefault(re.sub(r"_\d+$", "", name), []).append(score)
        means = {name: sum(own) / len(own) for name, own in together.items()}
        shown = [
            f"{name} {10 * math.log10(x):.1f} dB" if scores is nmse else f"{name} {x:.3g}"
            for name, x in means.items()
        ]
        parts += [f"{title}: {', '.join(shown)}."] if shown else []
    return " ".join(parts)


def table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> "Table":
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for i, heading in enumerate(headings):
        grid.add_column(Text(plain(heading)), justify="right" if i else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(plain(cell)) for cell in row))
    return grid


def print_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    from rich.console import Console

    Console(width=None if sys.stdout.isatty() else 120).print(table(headings, rows))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function `progress(done, total)` that draws a bar, or None without a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    # The bar has no refresh thread, because a sweep forks its workers while the bar is shown.
    with Progress(
        console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)
