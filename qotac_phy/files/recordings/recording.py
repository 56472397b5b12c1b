"""Write SigMF recordings.

The sample type is `cf32_le`, each antenna is one channel, and the metadata hold the profile.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...dsp import Block
from ...errors import require
from ...profile import Profile, profile_to_tables
from ..output import append_whole, replacing, writing
from ..text import StrPath
from .capture import PROFILE_KEY
from .sigmf_tracks import DATA, MAX_METADATA_BYTES, META

_EXTENSION = {"name": "qotac", "version": "1.0.0", "optional": True}

#: The description of a transmit file ends with these words. Released files hold them too.
NO_CHANNEL = "it has passed no channel"


def recording_paths(path: StrPath | None) -> tuple[Path, ...]:
    """Return the paths of the metadata file and the data file.

    `path` may be either of them, or their common stem. None gives an empty tuple.
    """
    if path is None:
        return ()
    stem = str(path).removesuffix(META).removesuffix(DATA).removesuffix(".sigmf")
    return Path(stem + META), Path(stem + DATA)


class Recording:
    """A SigMF recording that is being written to an unbuffered file.

    If a write fails, the file keeps exactly the earlier blocks, so that its hash still matches.
    """

    def __init__(
        self, data: IO[bytes], sample_rate: float, profile: Profile | None, description: str | None
    ) -> None:
        self._data, self._hash = data, hashlib.sha512()
        self._global: dict[str, Any] = {
            "core:datatype": "cf32_le",
            "core:sample_rate": sample_rate,
            "core:recorder": "qotac-phy",
        }
        if description:
            self._global["core:description"] = description
        if profile is not None:
            self._global |= {
                "core:extensions": [_EXTENSION],
                PROFILE_KEY: profile_to_tables(profile),
            }
        self._captures: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []
        self._expected: tuple[int, float | None] | None = None
        #: The number of samples of each antenna that were written so far.
        self.length = 0

    def write(self, block: Block, frequency: float | None) -> None:
        """Append a block. A jump in position or frequency starts a new SigMF capture segment."""
        data = np.ascontiguousarray(block.samples.T, "<c8").data
        with writing(self._data.name):
            append_whole(self._data, data)
        self._hash.update(data)
        if (block.position, frequency) != self._expected:
            capture = {"core:sample_start": self.length, "core:global_index": block.position}
            tuning = {} if frequency is None else {"core:frequency": frequency}
            self._captures.append(capture | tuning)
            self._global["core:num_channels"] = len(block.samples)
        self.length += block.samples.shape[1]
        self._expected = block.end, frequency

    def annotate(self, position: int, count: int, label: str, comment: str = "") -> None:
        """Annotate `count` samples that are already written, from `position` in the stream on."""
        earlier = (c for c in reversed(self._captures) if c["core:global_index"] <= position)
        capture = next(earlier, self._captures[0])
        start = capture["core:sample_start"] + max(position - capture["core:global_index"], 0)
        start = min(start, self.length - 1)
        self._annotations.append(
            {"core:sample_start": start, "core:sample_count": min(count, self.length - start)}
            | {"core:label": label}
            | ({"core:comment": comment} if comment else {})
        )

    def write_metadata(self, path: Path, whole: bool) -> None:
        """Write the metadata file. `whole` adds the hash, and means that no more samples follow."""
        import sigmf  # slow to import

        digest = {"core:sha512": self._hash.hexdigest()} if whole else {}
        document = {
            "global": self._global | digest | {"core:version": sigmf.__specification__},
            "captures": self._captures,
            "annotations": sorted(self._annotations, key=lambda a: a["core:sample_start"]),
        }
        recording = sigmf.SigMFFile(metadata=json.loads(json.dumps(document)))
        recording.validate()
        text = recording.dumps(pretty=len(self._annotations) < 1000)
        require(len(text) < MAX_METADATA_BYTES, f"{path}: too many bursts for one recording")
        with replacing(path) as scratch:
            scratch.write_text(text + "\n", encoding="utf-8")


@contextmanager
def new_recording(
    path: StrPath, sample_rate: float, profile: Profile | None, description: str | None
) -> Iterator[Recording]:
    """Write a recording. It replaces any older one only if the `with` block succeeds."""
    meta, data = recording_paths(path)
    with (
        replacing(meta) as new_meta,
        replacing(data) as new_data,
        new_data.open("wb", buffering=0) as stream,
    ):
        recording = Recording(stream, sample_rate, profile, description)
        yield recording
        recording.write_metadata(new_meta, whole=True)


@contextmanager
def live_recording(path: StrPath, profile: Profile, antennas: int) -> Iterator[Recording]:
    """Write a recording of a live run, which stays valid even if the run fails.

    The metadata are written at the start without a hash, and again at the end. If the disk is too
    full for that, the first version remains. The files are removed if no sample was written.
    """
    meta, data = recording_paths(path)
    with data.open("xb", buffering=0) as stream:
        recording = Recording(stream, profile.sample_rate, profile, None)
        try:
            recording.write(
                Block(np.zeros((antennas, 0), np.complex64), 0), profile.center_frequency
            )
            recording.write_metadata(meta, whole=False)
            yield recording
        finally:
            if recording.length:
                recording.write_metadata(meta, whole=True)
            else:
                stream.close()  # Windows cannot delete an open file
                meta.unlink(missing_ok=True)
                data.unlink()
