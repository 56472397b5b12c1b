"""The receiver's stages in order, for a batch of windows that may each hold a burst."""

from dataclasses import dataclass, replace

import numpy as np

from ..dsp import Array
from ..frame.header import unpack_position
from ..frame.layout import Layout
from ..results import Burst
from . import flags, frontend
from .acquire import read_preamble, read_signature
from .batch import mix_antennas, take
from .compute import compute_sums
from .demodulate import Sync, cut_windows, demodulate, to_cells, window_starts
from .estimate import Noise, estimate_channel, estimate_noise, residual
from .header import call_roll
from .report import Origin, Reporter
from .synchronise import comb_rotation, device_phases, raw_gains, refine

# A preamble that fits this well is no accident, even if nothing after it can be read.
_CERTAIN_FIT = 0.9


@dataclass(frozen=True)
class _Batch:
    samples: Array
    sync: Sync
    origin: Origin


@dataclass(frozen=True)
class _Pilots:
    #: `[burst, antenna, block, device, tone]`, with the devices' phases removed.
    gains: Array
    #: `[burst, device, symbol]`, in turns.
    phases: Array
    noise: Noise
    faults: frontend.Faults


def decode(
    layout: Layout, samples: Array, starts: Array, timing: Array, offset: Array, valid: Array
) -> list[Burst]:
    """Report on windows `[burst, antenna, time]`, which are overwritten.

    `starts` are their stream positions, and `valid` is how many samples of each are real.
    `timing` and `offset` are the detector's, within the window.
    """
    clipped = frontend.clipped(samples[..., layout.body_start : -layout.size])
    rms = frontend.normalise(samples)
    preamble = read_preamble(layout, samples, timing, offset)
    samples[preamble.swapped] = samples[preamble.swapped].conj()
    sync = Sync(timing, preamble.offset, np.zeros(len(samples)))
    signature = read_signature(layout, samples, sync)
    origin = Origin(starts, valid, rms, clipped, preamble.swapped, signature.noise)
    batch = _Batch(samples, sync, origin)

    foreign = signature.other_profile | signature.other_version
    unreadable = ~signature.ours & ~foreign & (preamble.fit > _CERTAIN_FIT)
    reporter, bursts = Reporter(layout, batch.origin, sync), []
    for refused, flag in (
        (signature.other_profile & (preamble.fit > 0.7), flags.OTHER_PROFILE),
        (signature.other_version & (preamble.fit > 0.7), flags.OTHER_VERSION),
        (unreadable, flags.UNREADABLE),
    ):
        bursts += [reporter.refused(b, flag) for b in np.flatnonzero(refused).tolist()]
    if signature.ours.any():
        bursts += _decode_ours(layout, take(batch, signature.ours), preamble.fit[signature.ours])
    return sorted(bursts, key=lambda burst: burst.position)


def _decode_ours(layout: Layout, batch: _Batch, fit: Array) -> list[Burst]:
    """A burst with a front-end fault or an interferer is cleaned, then synchronised again."""
    batch = replace(batch, sync=refine(layout, batch.samples, batch.sync))
    pilots = _read_pilots(layout, batch)
    again = pilots.faults.seen | pilots.noise.coloured
    bursts = []
    if not again.all():
        bursts += _read_payload(layout, take(batch, ~again), take(pilots, ~again), fit[~again])
    if again.any():
        batch, pilots = take(batch, again), take(pilots, again)
        samples = frontend.correct(batch.samples, pilots.faults)
        if samples.shape[1] <= layout.devices:  # with an antenna to spare, a null does better
            samples = frontend.cancel_tone(samples)
        sync = refine(layout, samples, batch.sync, pilots.noise.whitener)
        batch = _Batch(samples, sync, batch.origin)
        pilots = _read_pilots(layout, batch, pilots.noise.whitener)
        bursts += _read_payload(layout, batch, pilots, fit[again])
    return bursts


def _read_pilots(layout: Layout, batch: _Batch, whitener: Array | None = None) -> _Pilots:
    antennas = batch.samples.shape[1]
    starts = layout.symbol_starts(layout.pilot_symbols.ravel())
    firsts, lead = window_starts(layout, batch.sync, starts, layout.prefix)
    windows = frontend.with_probes(cut_windows(batch.samples, firsts, layout.size))
    probed = raw_gains(layout, to_cells(layout, windows, batch.sync, firsts, lead))
    gains = probed[:, :antennas]
    phases = device_phases(layout, gains if whitener is None else mix_antennas(whitener, gains))
    probed *= comb_rotation(layout, phases, layout.pilot_symbols)
    unexplained = residual(layout, probed)
    noise = estimate_noise(layout, gains, unexplained[:, :antennas])
    return _Pilots(gains, phases, noise, frontend.find_faults(unexplained))


def _read_payload(layout: Layout, batch: _Batch, pilots: _Pilots, fit: Array) -> list[Burst]:
    def whitened(symbols: Array) -> Array:
        return mix_antennas(noise.whitener, demodulate(layout, batch.samples, batch.sync, symbols))

    noise, phases = pilots.noise, pilots.phases
    channel = estimate_channel(layout, pilots.gains, noise)
    roll = call_roll(layout, whitened(layout.header_symbols), channel, phases)
    reporter = Reporter(layout, batch.origin, batch.sync)
    counts = unpack_position(layout, roll.payload)[1]
    sums = compute_sums(layout, whitened(layout.data_symbols), channel, phases, roll, counts)
    reports = reporter.report(channel, noise, phases, roll, sums)
    # Without a header, only a clean preamble tells a lost burst from a false alarm.
    return [r for r, good in zip(reports, fit > 0.6, strict=True) if good or r.number is not None]
