"""The ring of blocks for libiio 1.x, against a stand-in that keeps the rules of pylibiio 1.0.

No distribution packages libiio 1.x yet. Where it is installed, test_pluto.py runs on the real one.
"""

import errno
from types import SimpleNamespace

import pytest

from qotac_phy.radio import libiio


class Block:
    def __init__(self, stream, size):
        self.stream, self.data, self.enqueued = stream, bytearray(size), False

    def enqueue(self, size=None, cyclic=False):
        assert not self.enqueued
        self.enqueued = True
        self.stream.queue.append(self)

    def dequeue(self):
        """Blocks are transferred in the order of the queue, and only once the stream runs."""
        assert self.stream.started
        assert self.stream.queue.pop(0) is self
        self.stream.transferred.append(self.data[0])
        self.data[0], self.enqueued = len(self.stream.transferred), False

    def read(self):
        if self.enqueued:
            raise OSError(errno.EBUSY, "the block is enqueued")
        return self.data.copy()

    def write(self, data):
        assert len(data) == len(self.read())
        self.data = data


class Stream:
    def __init__(self):
        self.started = self.cancelled = False
        self.queue, self.transferred = [], []

    def open(self, mask):
        self.ids = [channel.id for channel in mask.channels]
        return self

    def create_block(self, size):
        return Block(self, size)

    def cancel(self):
        self.cancelled = True


@pytest.fixture
def device(monkeypatch):
    iio = SimpleNamespace(version=(1, 0, 0, ""), ChannelsMask=lambda device: SimpleNamespace())
    monkeypatch.setattr(libiio, "load_driver", lambda: (None, iio))
    channels = [SimpleNamespace(id=f"voltage{n}", scan_element=True) for n in range(4)]
    stream = Stream()
    return SimpleNamespace(channels=channels, get_buffer=lambda: stream)


def test_blocks_are_read_in_order_and_all_stay_queued(device):
    buffer = libiio.open_buffer(device, [0, 1], samples=10, depth=3)
    blocks = [buffer.read() for _ in range(7)]
    assert [(len(block), block[0]) for block in blocks] == [(80, n) for n in range(1, 8)]
    assert len(device.get_buffer().queue) == 3


def test_each_written_block_is_queued_at_once_and_in_order(device):
    buffer, stream = libiio.open_buffer(device, [1], samples=10, depth=3), device.get_buffer()
    for n in range(7):
        buffer.write(bytearray([n] * 40))
        assert stream.transferred + [block.data[0] for block in stream.queue] == [*range(n + 1)]
    buffer.close()
    assert (stream.ids, stream.cancelled) == (["voltage2", "voltage3"], True)
