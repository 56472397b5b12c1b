"""Four trials of devices that follow a beacon. Only samples pass between the radios.

    python benchmarks/beacon.py [recordings] [twenty] [losses] [real-time]

Without arguments, it runs the first three, which do not depend on the computer's speed.
`real-time` takes a minute and needs an idle computer. All but `recordings` need the Pluto driver.
`twenty-at-15-db`, `twenty-without-images` and `twenty-with-network` show where the error of
`twenty` comes from.
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qotac_phy import Receiver, Results, open_capture, run_bench
from qotac_phy.bench.beacon.downlink import send_beacons
from qotac_phy.bench.beacon.follower import Follower
from qotac_phy.bench.beacon.on_samples import follow_samples, recorded_downlink
from qotac_phy.bench.beacon.waveform import BEACON_SAMPLES
from qotac_phy.bench.run import BenchRun
from qotac_phy.channel.analogue import band_limited
from qotac_phy.channel.faults import noise_power
from qotac_phy.dsp import Block, Complex, complex_noise, phasor, power, to_db
from qotac_phy.emulation.radio import Analogue, Crystal
from qotac_phy.emulation.virtual import READY_PROFILE, VirtualBench
from qotac_phy.files.recordings.recording import new_recording
from qotac_phy.metrics.bound import ideal_nmse
from qotac_phy.schemes import layout_of

PPM, DRIFT_PPM_PER_S, SNR_DB, DOWNLINK_HZ = 25.0, 0.05, 20.0, 2.41e9
PROFILE = replace(READY_PROFILE, downlink_frequency=DOWNLINK_HZ)
CRYSTALS: dict[str, Any] = {"ppm": PPM, "drift_ppm_per_s": DRIFT_PPM_PER_S}


def _read(path: Path) -> Complex:
    return np.concatenate([block.samples[0] for block, _ in open_capture(path).blocks()])


def recordings(seconds: float = 3.0, beacon_snr_db: float = 10.0) -> str:
    """Eight devices follow recordings of the beacon, and eight antennas receive their sum."""
    profile, rng = replace(PROFILE, devices=8), np.random.default_rng(0)
    rate, layout = profile.sample_rate, layout_of(profile)
    times = np.arange(round(seconds * rate)) / rate
    bursts = int((seconds - 0.6) * rate * 0.25 / layout.burst_samples)
    rows = bursts * profile.rows_per_burst
    f, g = (rng.uniform(*stream.range, (8, rows)) for stream in profile.streams)
    H = complex_noise(rng, (8, 8))
    received = complex_noise(rng, (8, len(times))) * noise_power(layout, SNR_DB) ** 0.5
    with tempfile.TemporaryDirectory() as folder:
        beacon, heard, sent = (Path(folder, f"{name}.sigmf-meta") for name in "abc")
        send_beacons(profile, beacon, duty=0.25, seconds=seconds)
        downlink = _read(beacon)
        noise_rms = (power(downlink[:BEACON_SAMPLES]).mean() / 10 ** (beacon_snr_db / 10)) ** 0.5
        for k, share in enumerate(np.linspace(-1, 1, 8)):
            # Each device starts up to 0.1 s after the beacon, and has its own crystal.
            crystal, start = Crystal(PPM * share, DRIFT_PPM_PER_S * share), rng.uniform(0, 0.1)
            true = crystal.true(times + start)
            samples = band_limited(downlink, true * rate, -0.5, 0.5)
            samples *= phasor(rng.random() - DOWNLINK_HZ * crystal.error(true))
            samples += noise_rms * complex_noise(rng, samples.shape)
            with new_recording(heard, rate, None, None) as recording:
                recording.write(Block(samples[None], 0), DOWNLINK_HZ)
            follower = Follower(profile, k, np.stack([f[k], g[k]]), has_timestamps=True)
            follow_samples(follower, recorded_downlink(profile, open_capture(heard)), sent)
            uplink = band_limited(_read(sent), (crystal.local(times) - start) * rate, -0.5, 0.5)
            uplink *= phasor(profile.center_frequency * crystal.error(times))
            received += H[:, k, None] * uplink
    receiver = Receiver(profile)
    found = receiver.feed(received.astype(np.complex64)) + receiver.finish()
    results = Results.join(burst.results for burst in found)
    nmse = power(results.f - f.mean(axis=0)[results.index]).mean() / f.mean(axis=0).var()
    bound = ideal_nmse(profile, H * phasor(rng.random((2000, 1, 8))), SNR_DB).mean()
    return (
        f"{np.sum(results.devices == 8) / rows:.1%} of {rows} rows from all devices; "
        f"NMSE of f {to_db(nmse):.1f} dB, bound {to_db(bound):.1f} dB"
    )


def _outcome(summary: dict[str, Any], bound_db: float) -> str:
    return (
        f"{summary['bursts_whole']} of {summary['bursts_sent']} bursts whole; "
        f"NMSE of f {summary['nmse_f_db']:.1f} dB, of g {summary['nmse_g_db']:.1f} dB, "
        f"bound {bound_db:.1f} dB"
    )


def _twenty(**settings: Any) -> str:
    profile = replace(PROFILE, devices=20, spreading=10, values_per_burst=240)
    settings = {"beacon": True, **CRYSTALS, **settings}
    with VirtualBench("pluto", profile=profile, **settings) as virtual:
        run = run_bench(replace(virtual.bench, duty=0.5), bursts=100)
    return _outcome(run.summary(), virtual.bound_db)


def twenty() -> str:
    """Twenty emulated Plutos in lockstep, with two antennas and a spreading of 10."""
    return _twenty()


def twenty_at_15_db() -> str:
    """The same at an SNR of 15 dB, where the noise hides more of the radios' impairments."""
    return _twenty(snr_db=15)


def twenty_without_images() -> str:
    """The same without the transmitters' IQ images, which the bound does not include."""
    return _twenty(analogue=Analogue(image_db=-300))


def twenty_with_network() -> str:
    """The same radios without a beacon, where the bench corrects each burst over a network."""
    return _twenty(beacon=False)


def _loss(direction: str, after_bursts: int) -> tuple[float, int, int]:
    """Return the seconds until a burst is whole again, the wrong unflagged rows, and all rows."""
    rng, events = np.random.default_rng(0), {}
    f, g = (rng.uniform(*stream.range, (2, 200 * 960)) for stream in PROFILE.streams)
    with VirtualBench(
        "pluto", profile=PROFILE, beacon=True, seed=after_bursts, **CRYSTALS
    ) as virtual:

        def watch(run: BenchRun) -> None:
            now = virtual.medium.now
            if run.bursts_whole >= after_bursts and "lost" not in events:
                events["lost"] = now
                getattr(virtual.emulators[-1].radio, f"{direction}_times").append(now)
            if run.devices[-1].locks > 1:
                events.setdefault("whole_when_locked", run.bursts_whole)
                if run.bursts_whole > events["whole_when_locked"]:
                    events.setdefault("back", now)

        rows = run_bench(virtual.bench, f=f, g=g, on_update=watch).reception.results
    true_f, true_g = f.mean(axis=0)[rows.index], np.exp(np.log(g).mean(axis=0))[rows.index]
    wrong = (true_f < rows.f_low) | (true_f > rows.f_high)
    wrong |= (true_g < rows.g_low) | (true_g > rows.g_high)
    seconds = events.get("back", np.inf) - events["lost"]
    return seconds, int(np.sum(wrong & (rows.flagged == 0))), len(rows)


def losses() -> str:
    """One of two emulated Plutos loses samples. A row is wrong if its interval misses the truth.

    Each direction is tried three times, with different channels and at different moments.
    """
    lines = []
    for direction in ("overflow", "underflow"):
        seconds, wrong, rows = zip(*(_loss(direction, n) for n in (5, 12, 20)), strict=True)
        lines.append(
            f"{direction}: whole bursts again after {min(seconds):.2f} to {max(seconds):.2f} s, "
            f"{sum(wrong)} of {sum(rows)} rows wrong and unflagged"
        )
    return "; ".join(lines)


def real_time(seconds: float = 60.0) -> str:
    """Two emulated Plutos by the wall clock, at a duty of 0.5."""
    bursts = round(seconds * 0.5 * PROFILE.sample_rate / layout_of(PROFILE).burst_samples)
    command = (
        "-m qotac_phy rehearse pluto --timing beacon --real-time --duty 0.5 --json "
        f"--ppm {PPM} --drift {DRIFT_PPM_PER_S} --bursts {bursts}"
    )
    summary = json.loads(subprocess.check_output([sys.executable, *command.split()]))
    return _outcome(summary, summary["bound_db"])


TRIALS = {
    "recordings": recordings,
    "twenty": twenty,
    "losses": losses,
    "real-time": real_time,
    "twenty-at-15-db": twenty_at_15_db,
    "twenty-without-images": twenty_without_images,
    "twenty-with-network": twenty_with_network,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or list(TRIALS)[:3]:
        print(f"{name}: {TRIALS[name]()}", flush=True)
