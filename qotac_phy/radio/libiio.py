"""Stream raw samples through libiio 0.x or 1.x, whose interfaces for buffers differ.

A sample of one RF channel is two 16-bit integers, I and Q. libiio calls each of the two a channel
of its own, so RF channel n is `voltage{2n}` and `voltage{2n + 1}`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import Any

from ..errors import RadioError
from . import advice

_BYTES_PER_SAMPLE = 4


def load_driver() -> tuple[Any, Any]:
    """Import and return the modules `adi` and `iio`, or raise an error with how to install them."""
    try:
        import iio  # isort: skip
        import adi
    except ModuleNotFoundError:
        raise RadioError(f"the Pluto driver is not installed. {advice.install_pluto()}") from None
    except Exception as error:  # the binding fails in several ways when it loads the C library
        raise RadioError(
            f"libiio is missing, or is not the version that pylibiio needs ({error}). "
            f"Both must be 0.x, or both 1.x. {advice.install_pluto()}"
        ) from None
    return adi, iio


class SampleBuffer(ABC):
    """An open stream that moves blocks of one size. Close it before its context is freed."""

    #: How many blocks wait in a queue on the host, in addition to those queued in the radio.
    host_blocks = 0

    @abstractmethod
    def read(self) -> bytearray:
        """Wait for the next block, and return its interleaved samples."""

    @abstractmethod
    def write(self, data: bytearray) -> None:
        """Queue one block of interleaved samples, and wait while the queue is full."""

    @abstractmethod
    def close(self) -> None:
        """Stop the stream. What is still queued is lost."""


class _BufferV0(SampleBuffer):
    def __init__(self, device: Any, ids: list[str], samples: int, depth: int, cyclic: bool) -> None:
        for channel in device.channels:
            if channel.scan_element:
                channel.enabled = channel.id in ids
        if not cyclic:
            # The radio keeps this count from the last program, so it is always set.
            device.set_kernel_buffers_count(depth)
        self._buffer = load_driver()[1].Buffer(device, samples, cyclic)

    def read(self) -> bytearray:
        self._buffer.refill()
        return self._buffer.read()

    def write(self, data: bytearray) -> None:
        self._buffer.write(data)
        self._buffer.push()

    def close(self) -> None:
        self._buffer = None


class _BufferV1(SampleBuffer):
    """The queue is a ring of blocks, which libiio transfers in the background.

    This does not use `iio.Stream`, because pylibiio 1.0 crashes if one cannot be created.
    """

    def __init__(self, device: Any, ids: list[str], samples: int, depth: int, cyclic: bool) -> None:
        mask = load_driver()[1].ChannelsMask(device)
        mask.channels = [c for c in device.channels if c.scan_element and c.id in ids]
        self._stream = device.get_buffer().open(mask)
        size = samples * _BYTES_PER_SAMPLE * len(ids) // 2
        self._blocks = deque(self._stream.create_block(size) for _ in range(depth))
        self.host_blocks = depth
        if cyclic:  # libiio learns that a buffer is cyclic from its first block
            self._blocks[0].write(bytearray(size))
            self._blocks[0].enqueue(cyclic=True)
            self._stream.started = True

    def read(self) -> bytearray:
        if not self._stream.started:
            for block in self._blocks:
                block.enqueue()
            self._stream.started = True
        block = self._blocks[0]
        block.dequeue()
        data = block.read()
        block.enqueue()
        self._blocks.rotate(-1)
        return data

    def write(self, data: bytearray) -> None:
        block = self._blocks[0]
        if block.enqueued:
            block.dequeue()
        block.write(data)
        block.enqueue()
        self._blocks.rotate(-1)
        if not self._stream.started:
            self._stream.started = True

    def close(self) -> None:
        if self._stream is not None and self._stream.started:
            # Merely stopping the stream would let libiio send queued blocks to a closed buffer.
            self._stream.cancel()
        self._blocks.clear()
        self._stream = None


def open_buffer(
    device: Any, channels: Sequence[int], samples: int, depth: int, cyclic: bool = False
) -> SampleBuffer:
    """Open a stream on these RF channels of an IIO device, with `depth` blocks of `samples` each.

    A cyclic buffer holds only zeros. It serves to find out whether the device is free.
    """
    ids = [f"voltage{2 * n + part}" for n in channels for part in (0, 1)]
    version = _BufferV1 if load_driver()[1].version[0] >= 1 else _BufferV0
    return version(device, ids, samples, depth, cyclic)
