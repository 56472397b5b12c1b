"""Read a recording at a profile's sample rate and centre frequency, and decode its bursts."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from threading import Event

from ..dsp import Block, finite_runs
from ..errors import require
from ..files.recordings.capture import Capture, Pipe, blocks_with_pauses
from ..host import cores
from ..plugins import Choice, combiner_of
from ..profile import Profile
from ..receiver.decode import Options
from ..receiver.stream import Receiver, StreamDecoder
from ..results import Burst
from ..schemes import is_built_in
from .deduplication import once_each
from .live import LiveDecoder
from .retune import resample, shift

log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]
#: The subcarriers fill this fraction of the profile's sample rate.
OCCUPIED = 0.76
MAX_DECIMATION = 1000
# One thread reads the samples, finds the bursts and writes the rows. It cannot keep more decoding
# threads than this busy.
_MOST_THREADS = 8


class Playback:
    """Converts a recording to a profile's sample rate and centre frequency, and decodes it.

    With `quiet`, it logs no warnings. Setting the event `stop` ends the reading early.
    """

    def __init__(
        self, capture: Capture, profile: Profile, quiet: bool = False, stop: Event | None = None
    ) -> None:
        self._capture, self._profile, self._stop = capture, profile, stop
        self._warned: set[str] | None = None if quiet else set()
        self._rate = capture.sample_rate or profile.sample_rate
        if capture.sample_rate is None:
            self._warn(f"states no sample rate; taking the profile's {self._rate:g} (see --rate)")
        if capture.center_frequency is None and not quiet:
            log.info(
                "%s: states no tuning; taking the signal as centred (see --frequency)", capture.name
            )
        #: The profile's samples per sample of the capture.
        self.ratio = profile.sample_rate / self._rate
        require(
            1 / MAX_DECIMATION <= self.ratio <= 1 / OCCUPIED,
            f"{capture.name}: its sample rate {self._rate:g} must be from {OCCUPIED:g} to "
            f"{MAX_DECIMATION} times the profile's {profile.sample_rate:g}",
        )
        self.shifted = False
        self.lost_samples = 0

    def _warn(self, message: str) -> None:
        if self._warned is not None and message not in self._warned:
            self._warned.add(message)
            log.warning("%s: %s", self._capture.name, message)

    def _offset_hz(self, frequency: float | None) -> float:
        """Return how far the recording's tuning lies above the profile's centre frequency."""
        offset = frequency - self._profile.center_frequency if frequency else 0
        if abs(offset) <= self._rate / 2:
            return offset
        self._warn(
            f"tuned to {frequency:g} Hz, too far from the profile's center_frequency "
            f"{self._profile.center_frequency:g} to hold it; taking the signal as centred"
        )
        return 0

    def _centred(self, swap: bool, progress: Progress | None) -> Iterator[Block]:
        """Yield the valid samples, shifted so that the profile's centre frequency is at 0 Hz."""
        done = end = invalid = 0
        for block, frequency in blocks_with_pauses(self._capture):
            runs, offset = finite_runs(block), self._offset_hz(frequency)
            invalid += block.samples.shape[1] - sum(run.samples.shape[1] for run in runs)
            self.shifted |= bool(offset)
            for run in runs:
                run = Block(run.samples.conj(), run.position) if swap else run
                yield shift(run, offset / self._rate) if offset else run
            done, end = done + block.samples.shape[1], block.end
            if progress and self._capture.length:
                progress(done, self._capture.length)
            if self._stop and self._stop.is_set():
                break
        if invalid:
            self._warn(f"{invalid} samples are NaN or infinite, and count as lost")
        if end > done:
            self._warn(f"its recorder lost {end - done} samples between segments")
        self.lost_samples = invalid + end - done

    def blocks(self, swap: bool = False, progress: Progress | None = None) -> Iterator[Block]:
        """Yield the converted samples. `swap` conjugates them first, to undo swapped I and Q."""
        blocks = self._centred(swap, progress)
        return blocks if self.ratio == 1 else resample(blocks, self.ratio)

    def bursts(
        self, progress: Progress | None = None, combiner: Choice = None, keep_cells: bool = False
    ) -> Iterator[list[Burst]]:
        """Yield the decoded bursts in lists, with each burst number only once in each run."""
        if isinstance(self._capture, Pipe):
            return self._live_bursts(LiveDecoder(self._profile, combiner, keep_cells))
        # A user's function or scheme need not be safe to call from two threads.
        users_code = callable(combiner) or not is_built_in(self._profile)
        threads = 1 if users_code else min(cores(), _MOST_THREADS)

        def decoded(swap: bool) -> Iterator[list[Burst]]:
            decoder = StreamDecoder(self._profile, Options(combiner_of(combiner), keep_cells))
            return decoder.decode_blocks(self.blocks(swap, progress), threads)

        return once_each(self._profile, self._either_way(decoded))

    def _live_bursts(self, decoder: LiveDecoder) -> Iterator[list[Burst]]:
        yield from map(decoder.feed, self.blocks())
        yield decoder.finish()

    def _either_way(
        self, decoded: Callable[[bool], Iterator[list[Burst]]]
    ) -> Iterator[list[Burst]]:
        """Decode the recording. If no burst is found, try again with I and Q swapped.

        The receiver corrects swapped I and Q by itself. But in a recording that is tuned off
        centre, the swap mirrors the signal's position, so the frequency shift has gone in the wrong
        direction.
        """
        found = False
        for bursts in decoded(False):
            found = found or any(burst.number is not None for burst in bursts)
            yield bursts
        if self.shifted and not found:
            for bursts in decoded(True):
                if bursts:
                    self._warn("I and Q are swapped; they were swapped back")
                yield bursts


def first_bursts(capture: Capture, profile: Profile, samples: float) -> list[Burst]:
    """Decode the start of a recording: about `samples` samples, counted over all antennas.

    The bursts' positions refer to the recording's own sample rate.
    """
    playback, receiver, found = Playback(capture, profile, quiet=True), Receiver(profile), []
    for block in playback.blocks():
        found += receiver.feed(block.samples, block.position)
        samples -= block.samples.size / playback.ratio
        if samples <= 0:
            break
    else:
        found += receiver.finish()
    return [replace(burst, position=burst.position / playback.ratio) for burst in found]
