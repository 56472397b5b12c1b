"""The beacon's format, and `qotac beacon` and `qotac follow` on recordings."""

import hashlib
import hmac
import json
import subprocess
import sys
import zlib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

from qotac_phy import load_profile
from qotac_phy.bench.beacon.detector import BeaconDetector
from qotac_phy.bench.beacon.downlink import Downlink, regular_bursts
from qotac_phy.bench.beacon.follower import Follower
from qotac_phy.bench.beacon.message import (
    Beacon,
    BeaconCodec,
    ForeignBeaconError,
    Grant,
    GrantKind,
    TimingAdvance,
)
from qotac_phy.dsp import Block, interpolate
from qotac_phy.files.profiles import profile_text
from qotac_phy.files.recordings.recording import new_recording
from qotac_phy.schemes import layout_of
from tests.support import (
    H2,
    ROOT,
    assert_calibrated,
    decode,
    free_port,
    gaussian,
    profile,
    readings,
    rows_of,
)

RATE, UPLINK_HZ, DOWNLINK_HZ = 250e3, 915e6, 905e6
TUNING = {"sample_rate": RATE, "center_frequency": UPLINK_HZ, "downlink_frequency": DOWNLINK_HZ}
LINK = profile(values_per_burst=100, **TUNING)
FOLLOW = "follow link.toml --device 0 --values d0.csv --from b.sigmf-meta --to up.sigmf-meta"
CAPTURE = ROOT / "captures/beacon"


def samples_of(name):
    return np.fromfile(f"{name}.sigmf-data", np.complex64)


def record(name, samples, frequency=DOWNLINK_HZ, rate=RATE):
    with new_recording(name, rate, None, None) as recording:
        recording.write(Block(samples[None], 0), frequency)


def downlink(seconds, link=LINK, duty=0.25):
    stream = Downlink(link, b"", regular_bursts(link, duty), run_id=0)
    return np.concatenate([stream.read() for _ in range(round(50 * seconds))])


def heard_by(samples, ppm, start=0.0, snr_db=10, seed=0):
    """Return what a radio receives if its crystal is `ppm` fast. It starts at sample `start`."""
    times = start + np.arange(len(samples) - int(start)) / (1 + ppm * 1e-6)
    carrier = np.exp(-2j * np.pi * DOWNLINK_HZ * ppm * 1e-6 * times / RATE)
    noise = gaussian(np.random.default_rng(seed), len(times)) * 0.25 * 10 ** (-snr_db / 20)
    return (interpolate(samples, times) * carrier + noise).astype(np.complex64)


@contextmanager
def started(line):
    with subprocess.Popen([sys.executable, "-m", "qotac_phy", *line.split()]) as process:
        try:
            yield process
        finally:
            process.kill()


def burst_starts(samples):
    on = np.flatnonzero(samples)
    return on[np.diff(on, prepend=-100) > 50]


@pytest.fixture
def files(folder):
    """A profile, and the readings of 60 bursts for each of its two devices."""
    Path("link.toml").write_text(profile_text(LINK))
    f, g = readings(LINK, 5950)
    for k in range(2):
        np.savetxt(f"d{k}.csv", np.c_[f[k], g[k]], "%.6f", ",", header="f,g", comments="")
    return f, g


def test_the_waveform_and_the_bytes_follow_the_specification():
    def shake(label, count):
        return np.frombuffer(hashlib.shake_128(b"qotac beacon " + label).digest(count), np.uint8)

    beacon = Beacon(
        run_id=7,
        number=0,
        rows=1000,
        first_open=2,
        advance=TimingAdvance(1, 99, -2.5),
        grants=(
            Grant(GrantKind.DATA, 70000, 3, 4, 9000),
            Grant(GrantKind.RANGING, 60000, device=1),
        ),
    )
    identity = f"{layout_of(LINK).fingerprint} 250000.0 915000000.0".encode()
    body = bytes([1, 0]) + hashlib.sha256(identity).digest()[:4]
    fields = [(7, 2), (0, 4), (1000, 8), (2, 4), (1, 1), (99, 4), (-40, 4)]
    fields += [(128, 1), (4, 2), (70000, 4), (9000, 4), (3, 4), (1, 1), (1, 2), (60000, 4)]
    body += b"".join(value.to_bytes(size, signed=value < 0) for value, size in fields)
    message = body.ljust(108, b"\0")
    message += hmac.digest(b"key", b"qotac beacon" + identity + message, "sha256")[:8]
    message += zlib.crc32(message).to_bytes(4)
    assert BeaconCodec(LINK, b"key").decode(message) == beacon

    signs = 1 - 2.0 * np.unpackbits(np.frombuffer(message, np.uint8) ^ shake(b"scrambler", 120))
    grid = list(np.exp(2j * np.pi * shake(b"preamble", 192) / 256).reshape(3, 64))
    for steps in ((signs[::2] + 1j * signs[1::2]) / 2**0.5).reshape(15, 32):
        grid.append(grid[-1] * np.r_[steps, steps])
    waves = np.exp(2j * np.pi * np.outer(np.r_[-32:0, 1:33], np.arange(-32, 128)) / 128)
    sent = Downlink(LINK, b"key", lambda *_: beacon).read()
    np.testing.assert_allclose(sent, np.pad((grid @ waves).ravel() / 32, (0, 2120)), atol=1e-5)


def test_the_shipped_recording_still_decodes():
    codec = BeaconCodec(load_profile(CAPTURE / "link.toml"))
    found = BeaconDetector().feed(Block(samples_of(CAPTURE / "simulated"), 0))
    assert [codec.decode(seen.message).number for seen in found] == [0, 1, 2]
    assert [seen.cfo * RATE for seen in found] == pytest.approx([-20e-6 * DOWNLINK_HZ] * 3, abs=3)
    assert codec.decode(found[1].message).grants[0].start == 125_000


def test_the_downlink_frequency_is_not_in_the_fingerprint():
    plain = profile(values_per_burst=100, **(TUNING | {"downlink_frequency": None}))
    assert layout_of(plain).fingerprint == layout_of(LINK).fingerprint


@pytest.mark.slow
@pytest.mark.parametrize(("ppm", "size"), [(-50, 777), (0, 10**6), (23, 5000)])
def test_the_detector_measures_timing_cfo_and_snr(ppm, size):
    samples, detector = heard_by(downlink(0.4), ppm, start=100.3) + 0.1, BeaconDetector()
    samples[3000:3100] = np.nan  # between two beacons
    blocks = (Block(samples[i : i + size], i) for i in range(0, len(samples), size))
    found = [seen for block in blocks for seen in detector.feed(block)]
    centres = (5000 * np.arange(1, 20) + 1440 - 100.3) * (1 + ppm * 1e-6)
    assert [seen.centre for seen in found] == pytest.approx(centres, abs=0.3)
    cfo_hz = -DOWNLINK_HZ * ppm / (1e6 + ppm)
    assert np.mean([seen.cfo * RATE for seen in found]) == pytest.approx(cfo_hz, abs=0.5)
    assert np.mean([seen.snr_db for seen in found]) == pytest.approx(10, abs=0.7)


@pytest.mark.slow
def test_beacons_survive_multipath_and_noise_gives_none():
    faded = np.convolve(downlink(1), [0.6, 0, 0.5j, 0, 0, -0.5, 0.37])
    assert len(BeaconDetector().feed(Block(heard_by(faded, 20, start=200, snr_db=12), 0))) >= 47
    assert not BeaconDetector().feed(Block(gaussian(np.random.default_rng(0), 200_000), 0))


@pytest.mark.slow
def test_two_devices_on_recordings_compute_the_functions(qotac, files):
    """Device 1 starts late, and sends the rows that are due."""
    assert qotac("beacon link.toml --to ap.sigmf-meta --seconds 1.6").status == 0
    beacons = samples_of("ap")
    times, arriving = np.arange(len(beacons)), []
    for k, (ppm, start) in enumerate([(-25, 1234.5), (25, 150_000.25)]):
        record("b", heard_by(beacons, ppm, start, seed=k))
        done = qotac(FOLLOW.replace("0", str(k)), "--json")
        assert json.loads(done.out)["crystal_ppm"] == pytest.approx(ppm, abs=0.01)
        assert len(samples_of("up")) == len(samples_of("b"))
        own = interpolate(samples_of("up"), (times - start) * (1 + ppm * 1e-6))
        arriving.append(own * np.exp(2j * np.pi * UPLINK_HZ * ppm * 1e-6 * times / RATE))
    noise = 0.01 * gaussian(np.random.default_rng(5), 2, len(times))
    bursts = decode(LINK, (H2 @ arriving + noise).astype(np.complex64))
    period = 4 * layout_of(LINK).burst_samples
    numbers = np.arange(len(bursts))
    assert [burst.number for burst in bursts] == numbers.tolist()
    assert [burst.position for burst in bursts] == pytest.approx(125_000 + period * numbers, abs=2)
    late = [burst for burst in bursts if burst.position > 150_000 + 0.3 * RATE]
    assert len(late) > 20 and set(rows_of(late).devices) == {2}
    assert_calibrated(rows_of(late), *files)


@pytest.mark.slow
def test_the_output_is_causal_and_ends_soon_after_the_beacon(qotac, files):
    beacons, cut = downlink(2), 175_000
    record("b", beacons)
    qotac(FOLLOW)
    whole = samples_of("up")
    record("b", np.r_[beacons[:cut], heard_by(beacons, 20, snr_db=-30)[cut:]])
    done = qotac(FOLLOW)
    assert done.status == 0 and "lost the beacon" in done.err
    sent = samples_of("up")
    assert len(sent) == len(beacons)
    assert np.array_equal(sent[: cut + 50_000], whole[: cut + 50_000])
    assert cut < np.flatnonzero(sent)[-1] < cut + RATE


@pytest.mark.slow
def test_a_device_keeps_to_its_duty_limit(qotac, files):
    record("b", downlink(1, duty=0.9))
    length = layout_of(LINK).burst_samples
    assert json.loads(qotac(FOLLOW, "--json").out)["bursts_over_duty"] == 0
    assert "largest duty cycle of 0.2" in qotac(FOLLOW, "--max-duty", 0.2).err
    gaps = np.diff(burst_starts(samples_of("up")))
    assert len(gaps) > 5 and gaps.min() >= length / 0.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sender", "receiver", "reason"),
    [
        ("link.toml --key-file a.key", "--key-file a.key", None),
        ("link.toml --key-file a.key", "--key-file b.key", "tag is wrong"),
        ("link.toml", "--key-file a.key", "tag is wrong"),
        ("link.toml --scheme tdma", "", "another profile"),
    ],
)
def test_only_the_right_beacon_is_followed(qotac, files, sender, receiver, reason):
    for name in "ab":
        Path(f"{name}.key").write_text(name * 20)
    qotac(f"beacon {sender} --to b.sigmf-meta --seconds 0.7")
    done = qotac(f"{FOLLOW} {receiver}")
    assert (done.status, samples_of("up").any()) == ((1, False) if reason else (0, True))
    assert (reason or "hears the beacon") in done.err


def test_a_newer_version_is_not_followed():
    with pytest.raises(ForeignBeaconError, match="version 2"):
        BeaconCodec(LINK).decode(b"\2" + bytes(119))


def test_a_replayed_beacon_does_not_keep_a_device_transmitting():
    follower, beacons = Follower(LINK, 0, None, has_timestamps=True), downlink(0.3)
    follower.receive(Block(np.tile(beacons, 2), 0))
    assert follower.status.beacons == 15


def test_a_pluto_sends_no_data_without_its_timing_advance():
    follower = Follower(LINK, 0, None, has_timestamps=False)
    follower.receive(Block(downlink(0.4), 0))
    follower.coarse_offset = 0
    assert follower.status.hears_beacon and not follower.render(100_000, 100_000).any()


@pytest.mark.slow
def test_bad_input_is_refused(qotac, files):
    def error(*arguments):
        done = qotac(*arguments)
        assert done.status == 2
        return done.err.splitlines()[-1]

    record("b", downlink(0.1), frequency=UPLINK_HZ)
    assert "recorded at 915000000 Hz" in error(FOLLOW)
    record("b", downlink(0.1), rate=1e6)
    assert "sample rate" in error(FOLLOW)
    assert "either --radio" in error(FOLLOW, "--radio", "pluto:usb:1.2.3")
    on_radio = FOLLOW.split(" --from")[0]
    assert "one direction" in error(on_radio, "--radio", f"zmq:tcp://127.0.0.1:{free_port()}")
    assert "must end in .sigmf-meta" in error(FOLLOW.replace("up.sigmf-meta", "up.txt"))
    assert "largest duty" in error(FOLLOW, "--max-duty", 2)
    assert "b.sigmf" in error(FOLLOW.replace("up.", "b."))
    assert qotac("beacon link.toml --to x.sigmf-meta --duty 1").refuses("duty")
    long_bursts = profile(values_per_burst=16384, spreading=6, **TUNING)
    Path("link.toml").write_text(profile_text(long_bursts))
    assert qotac("beacon link.toml --to x.sigmf-meta").refuses("Lower values_per_burst")
    Path("link.toml").write_text(profile_text(profile()))
    assert qotac("beacon link.toml --to x.sigmf-meta").refuses("downlink_frequency")
    assert not list(Path().glob("[ux]*"))


@pytest.mark.slow
def test_beacon_and_follow_exchange_samples_over_zeromq(qotac, files):
    """The uplink is the same as on recordings, and `follow` ends when its rows have been sent."""
    Path("d0.csv").write_text("f,g\n" + "20,1\n" * 450)
    qotac("beacon link.toml --to b.sigmf-meta --seconds 1.5")
    qotac(FOLLOW)
    down, up = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    follow = FOLLOW.replace("b.sigmf-meta", f"zmq:{down}").replace("up.sigmf-meta", f"zmq:{up}")
    data = b""
    with (
        zmq.Context() as context,
        context.socket(zmq.PULL) as pull,
        started(f"beacon link.toml --to zmq:{down}") as beacon,
        started(follow) as device,
    ):
        pull.connect(up)
        while device.poll() is None or pull.poll(200):
            data += pull.recv() if pull.poll(50) else b""
        beacon.terminate()  # It must stop although its peer has gone.
        assert (device.returncode, beacon.wait(120)) == (0, 0)
    sent, recorded = np.frombuffer(data, "<c8"), samples_of("up")
    assert len(burst_starts(sent)) == 5
    np.testing.assert_allclose(sent, recorded[: len(sent)], atol=1e-3)


@pytest.mark.slow
def test_a_device_does_not_load_numba(files):
    record("b", downlink(0.6))
    command = [sys.executable, "-X", "importtime", "-m", "qotac_phy", *FOLLOW.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "numba" not in done.stderr
