"""Convert a recording to the profile's sample rate and centre frequency."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from ..dsp import Block, Real, phasor
from ..receiver.impairments.dc_and_iq import remove_dc

# A pipe may give very short blocks. Their mean is a part of the signal, and not a DC offset.
_SHORTEST_MEAN = 256


def shift(block: Block, cycles_per_sample: float) -> Block:
    """Shift the spectrum up. The DC offset is removed first, because it would become a spur."""
    samples = block.samples.copy()
    if samples.shape[1] >= _SHORTEST_MEAN:
        remove_dc(samples)
    samples *= phasor(cycles_per_sample * np.arange(block.position, block.end))
    return Block(samples, block.position)


class _Resampler:
    """Resamples one part of a stream without gaps. Each antenna's I and Q are two real channels."""

    def __init__(self, first: Block, ratio: float) -> None:
        self._antennas = len(first.samples)
        self._stream = soxr.ResampleStream(1.0, ratio, 2 * self._antennas, dtype="float32")
        self._position = round(first.position * ratio)
        self.end = first.position

    def _convert(self, channels: Real, last: bool) -> Block:
        converted = np.ascontiguousarray(self._stream.resample_chunk(channels, last=last))
        block = Block(converted.view(np.complex64).T, self._position)
        self._position = block.end
        return block

    def feed(self, block: Block) -> Block:
        self.end = block.end
        return self._convert(np.ascontiguousarray(block.samples.T).view(np.float32), False)

    def finish(self) -> Block:
        return self._convert(np.zeros((0, 2 * self._antennas), np.float32), True)


def resample(blocks: Iterable[Block], ratio: float) -> Iterator[Block]:
    """Yield the stream with `ratio` times as many samples. Gaps stay where they are."""
    resampler = None
    for block in blocks:
        if resampler is not None and resampler.end != block.position:
            yield resampler.finish()
            resampler = None
        resampler = resampler or _Resampler(block, ratio)
        yield resampler.feed(block)
    if resampler is not None:
        yield resampler.finish()
