"""The options with which a user opens a recording."""

from dataclasses import dataclass
from pathlib import Path

from ...settings import to_table

_FLAGS = {"sample_rate": "rate", "center_frequency": "frequency", "check_hash": "skip-hash"}


@dataclass(frozen=True, kw_only=True)
class CaptureOptions:
    """The arguments of `open_capture`, whose docstring explains them."""

    paths: tuple[Path, ...]
    format: str | None = None
    sample_rate: float | None = None
    channels: int | None = None
    center_frequency: float | None = None
    check_hash: bool = True
    header: int = 0
    planar: bool = False
    parts: bool = False
    skip: tuple[int, ...] = ()
    variable: str | None = None

    def flags(self) -> list[str]:
        """Return the command-line flags for these options, without the file names."""
        words = []
        for name, value in to_table(self).items():
            if name != "paths":
                words.append(f"--{_FLAGS.get(name, name)}")
                if isinstance(value, tuple):
                    words.append(",".join(map(str, value)))
                elif not isinstance(value, bool):
                    words.append(f"{value:.12g}" if isinstance(value, float) else str(value))
        return words
