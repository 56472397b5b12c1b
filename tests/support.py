"""What the tests share. Their channel is plain NumPy, independent of the package's simulator."""

import socket
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from qotac_phy import Profile, Receiver, Results, Stream, Transmitter

ROOT = Path(__file__).parents[1]
BAD = {"delay_us": 2, "offset_hz": 100, "echo_us": 1.5, "clock_ppm": 50, "bits": 12}
PROFILE_TEXT = """\
[link]
devices = 2
values_per_burst = 100

[f]
function = "mean"
range = [-10, 50]

[g]
function = "geometric_mean"
range = [0.5, 2]
"""
_BASE = Profile(devices=2, f=Stream("mean", (-10, 50)), g=Stream("geometric_mean", (0.5, 2)))
# Well conditioned, so that an error is the receiver's and not the channel's.
H2 = np.array([[1, 0.3j], [-0.4, 0.9 + 0.2j]])


def profile(devices=2, **changes):
    return replace(_BASE, devices=devices, **changes)


def db(x):
    return 10 * np.log10(x)


def rms(x):
    return np.sqrt(np.mean(np.abs(x) ** 2))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def readings(link, rows, seed=0):
    """f and g, each [device, row], uniform over the profile's ranges."""
    rng = np.random.default_rng(seed)
    return [rng.uniform(*stream.range, (link.devices, rows)) for stream in link.streams]


def waveforms(link, f, g, first=0):
    """[device, burst, time], each burst with 64 samples of silence after it."""
    step = link.values_per_burst

    def burst(k, i):
        rows = slice(i * step, (i + 1) * step)
        return np.pad(Transmitter(link, k).burst(f[k, rows], g[k, rows], number=first + i), (0, 64))

    return np.array([[burst(k, i) for i in range(-(-f.shape[1] // step))] for k in range(len(f))])


def over_air(sent, H=H2, snr_db=30, seed=0, lead=300):
    """H s + w. Data go out at -13 dBFS, and a pair takes 144 / 96 samples."""
    signal = np.pad(H @ sent.reshape(len(sent), -1), ((0, 0), (lead, 200)))
    noise = gaussian(np.random.default_rng(seed), *signal.shape)
    return (signal + noise * np.sqrt(1.5 * 10 ** (-1.3 - snr_db / 10))).astype(np.complex64)


def decode(link, samples, chunk=None):
    receiver, step = Receiver(link), chunk or samples.shape[-1]
    starts = range(0, samples.shape[-1], step)
    return [
        b for i in starts for b in receiver.feed(samples[..., i : i + step])
    ] + receiver.finish()


def rows_of(bursts):
    return Results.join(burst.results for burst in bursts)


def codes(bursts):
    return {flag.code for burst in bursts for flag in burst.flags}


def assert_calibrated(rows, f, g):
    """Check the error bars and intervals of a `mean` of f and a `geometric_mean` of g.

    f and g are the readings [device, row] of the devices in the rows, spread over their range.
    """
    assert len(rows), "there are no rows"
    trusted = rows.flagged == 0
    for name, truth in (("f", f.mean(axis=0)), ("g", np.exp(np.log(g).mean(axis=0)))):
        value, std, low, high = (getattr(rows, name + end) for end in ("", "_std", "_low", "_high"))
        true = truth[rows.index]
        errors = (value - true) / std
        assert np.all((low <= value) & (value <= high)), f"{name} is outside its own interval"
        assert np.all(((low <= true) & (true <= high))[trusted]), f"the true {name} is outside"
        assert rms(errors) < 1.4, f"the error bars of {name} are too small"
        if trusted.any():
            assert rms(errors[trusted]) > 0.5, f"the error bars of {name} are too large"
            half_widths = ((high - low) / 2 / std)[trusted]
            assert np.median(half_widths) < 15, f"the intervals of {name} are too wide"
        else:  # A flagged row may be poor, but no error bar needs to exceed half of the range.
            assert np.median(std) < np.ptp(f if name == "f" else g) / 2, f"{name} says nothing"


def wait_until(condition, seconds=120):
    """Wait for another thread or process."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def free_port():
    """A port on 127.0.0.1 that nothing listens on, for a server that the test starts next."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
