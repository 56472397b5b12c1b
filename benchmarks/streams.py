"""The monitor's cost, and the delay of a pipe's rows: python benchmarks/streams.py

For the cost, simulated bursts are decoded back to back, in turns with and without the monitor. With
it, a client in another process asks for the page's data as often as a browser does. The cost is the
ratio of the processor time of all threads, and the median over the pairs of turns is shown.

For the delay, `qotac replay -` gets one simulated burst at a time. The pipe pauses at the last
sample of the burst until all of its rows have come out.
"""

import logging
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from tables import Rows, print_table
from threadpoolctl import threadpool_limits

from qotac_phy import Channel, Loopback, Profile, Stream, Transmitter, load_profile
from qotac_phy.dsp import Block, Complex
from qotac_phy.plots.monitor.server import serving
from qotac_phy.plots.monitor.view import LinkView
from qotac_phy.radio.base import block_samples
from qotac_phy.runs.live import LiveDecoder

BURSTS = 200
PAIRS = 25
TURN_S = 1.0
CLIENT = """
import http.client, sys, time
while True:
    connection = http.client.HTTPConnection("127.0.0.1", int(sys.argv[1]))
    connection.request("GET", "/state")
    connection.getresponse().read()
    print(flush=True)
    time.sleep(0.4)
"""


def simulated_stream(profile: Profile, antennas: int) -> Complex:
    rng, loopback = np.random.default_rng(0), Loopback(profile, Channel(antennas=antennas))
    devices, blocks = [Transmitter(profile, k) for k in range(profile.devices)], []
    for number in range(BURSTS):
        readings = rng.uniform(-1, 1, (profile.devices, 2, profile.rows_per_burst))
        for device, sink, (f, g) in zip(devices, loopback.sinks, readings, strict=True):
            sink.write(device.burst(f, g, number=number))
        blocks.append(loopback.read().samples)
    return np.concatenate(blocks, axis=1)


def time_per_burst(profile: Profile, samples: Complex, view: LinkView | None) -> float:
    """Decode the stream again and again for one turn, and return the processor time per burst."""
    step, bursts, start = 2 * block_samples(profile), 0, time.process_time()
    while time.process_time() - start < TURN_S:
        decoder = LiveDecoder(profile)
        for first in range(0, samples.shape[1], step):
            block = Block(samples[:, first : first + step], first)
            delivered = decoder.feed(block, may_pause=False)
            bursts += len(delivered)
            if view:
                view.add_block(block, decoder.found)
                for burst in delivered:
                    view.add_burst(burst)
    return (time.process_time() - start) / bursts


def time_with_monitor(profile: Profile, samples: Complex) -> float:
    view = LinkView(profile, "benchmark")
    with serving(view, 0) as port:
        command = [sys.executable, "-c", CLIENT, str(port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as client:
            try:
                assert client.stdout and client.stdout.readline(), "the client has failed"
                return time_per_burst(profile, samples, view)
            finally:
                client.kill()


def costs() -> Rows:
    yield ["N = K", "time with the monitor, over the time without", "range"]
    mean = Stream("mean", (-1, 1))
    for count in 2, 8:
        profile = Profile(devices=count, f=mean, g=mean)
        samples = simulated_stream(profile, count)
        time_with_monitor(profile, samples)  # The first turn compiles the kernels.
        ratios = [
            time_with_monitor(profile, samples) / time_per_burst(profile, samples, None)
            for _ in range(PAIRS)
        ]
        yield [count, f"{np.median(ratios):.3f}", f"{min(ratios):.3f} to {max(ratios):.3f}"]


def delays() -> Rows:
    yield ["bursts", "median delay of the rows, ms", "longest, ms"]
    path = Path(__file__).parents[1] / "captures/two-devices/profile.toml"
    profile, rng = load_profile(path), np.random.default_rng(0)
    command = [sys.executable, "-m", "qotac_phy", "replay", "-", f"--profile={path}"]
    command += ["--format=cf32", "--channels=2"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as replay:
        assert replay.stdin and replay.stdout
        times = []
        for number in range(21):
            f, g = (rng.uniform(*x.range, profile.rows_per_burst) for x in profile.streams)
            sent = [Transmitter(profile, k).burst(f, g, number=number) for k in range(2)]
            samples = np.pad(sent, ((0, 0), (500, 0)))
            samples += 1e-3 * rng.standard_normal(samples.shape)
            replay.stdin.write(samples.T.astype("<c8").tobytes())
            replay.stdin.flush()
            start = time.monotonic()
            for _ in range(profile.rows_per_burst + (number == 0)):
                assert replay.stdout.readline(), "replay has ended"
            times.append(1e3 * (time.monotonic() - start))
        replay.stdin.close()
    del times[0]  # The first burst also waits for the program to start.
    yield [len(times), np.median(times), max(times)]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        print_table(costs())
    print_table(delays())
