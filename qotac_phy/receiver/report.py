"""Turn a batch's arrays into one `Burst` each, with its rows in the functions' units."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..dsp import Boolean, Real, to_db
from ..frame.codec import codec_of
from ..frame.header import unpack_position
from ..frame.layout import Layout
from ..frame.training import sample_scale
from ..results import Burst, Flag, Measurement, Results
from . import flags
from .batch import where
from .demodulate import Sync
from .estimate import ChannelEstimate
from .exact import flag_failures
from .header import Roll
from .noise import Noise
from .sums import Sums
from .synchronise import channel_delays
from .windows import Origin


@dataclass(frozen=True)
class Announcement:
    """What the preamble and the signature showed, each `[burst]`."""

    fit: Real
    swapped: Boolean
    #: Per cell and antenna.
    noise: Real


class Reporter:
    """Writes the reports of one batch."""

    def __init__(
        self, layout: Layout, origin: Origin, announcement: Announcement, sync: Sync
    ) -> None:
        self._layout, self._sync = layout, sync
        self._origin, self._announcement = origin, announcement
        first, last = sync.locate(layout, np.array([0.0, layout.burst_samples])).T
        self._positions = (origin.start + first).tolist()
        self._offsets_hz = (sync.offset * layout.profile.sample_rate).tolist()
        self._cut = (last - layout.cyclic_prefix > origin.valid_samples).tolist()

    def refused(self, b: int, flag: Flag) -> Burst:
        """The report on a burst whose header gave nothing."""
        if self._cut[b] and flag not in (flags.OTHER_PROFILE, flags.OTHER_VERSION):
            flag = flags.CUT
        also = {flags.CLIPPED: self._origin.clipped, flags.SWAPPED: self._announcement.swapped}
        reasons = (flag, *(other for other, found in also.items() if found[b]))
        return Burst(position=self._positions[b], offset_hz=self._offsets_hz[b], flags=reasons)

    def report(
        self, channel: ChannelEstimate, noise: Noise, phases: Real, roll: Roll, sums: Sums
    ) -> list[Burst]:
        """The reports on bursts that went through every stage."""
        layout, cut = self._layout, self._cut
        numbers, counts = (x.tolist() for x in unpack_position(layout, roll.payload))
        delays, offsets_hz, measurements = self._measure(channel, noise, phases, roll)
        reasons: list[list[Flag]] = [[flags.CUT] if short else [] for short in cut]
        too_fast = dict(flags.motion_flags(layout, channel))
        for b, flag in chain(
            too_fast.items(),
            ((b, flag) for b, flag in flags.sum_flags(sums, too_fast) if counts[b] and not cut[b]),
            ((b, flags.SWAPPED) for b in where(self._announcement.swapped)),
            flags.noise_flags(channel, noise, self._announcement.noise, self._origin.clipped),
            flags.device_flags(layout, roll, delays, offsets_hz, channel.doppler_hz),
        ):
            reasons[b].append(flag)
        flagged = [found not in ([], [flags.SWAPPED]) for found in reasons]
        rows = _rows(layout, sums, roll, numbers, counts, flagged)
        doubted, nmse = flags.untrustworthy(sums).tolist(), sums.nmse.tolist()
        cells = layout.from_rails(sums.values)

        bursts = []
        for b, (number, count) in enumerate(zip(numbers, counts, strict=True)):
            if number < 0:
                bursts.append(self.refused(b, roll.refusal[b]))
                continue
            delivered = b in rows and not (cut[b] or (count and doubted[b]))
            bursts.append(
                Burst(
                    position=self._positions[b],
                    offset_hz=self._offsets_hz[b],
                    number=number,
                    flags=tuple(reasons[b]) if b in rows else (*reasons[b], flags.UNDEFINED),
                    measurement=measurements[b],
                    results=rows[b] if delivered else Results(),
                    nmse=tuple(nmse[b]) if delivered else None,
                    _sums=cells[b, :, :count] if delivered else None,
                )
            )
        return [flag_failures(layout.profile, burst) for burst in bursts]

    def _measure(
        self, channel: ChannelEstimate, noise: Noise, phases: Real, roll: Roll
    ) -> tuple[Real, Real, list[Measurement]]:
        """The devices' delays and offsets `[burst, device]`, and each burst's measurement."""
        layout = self._layout
        duration = (layout.symbols - 1) * layout.symbol_samples / layout.profile.sample_rate
        measured = [
            channel_delays(layout, channel.terms[:, :, 0]),
            (phases[..., -1] - phases[..., 0]) / duration,
            to_db(channel.snr * (layout.symbol_samples / layout.fft_size)),
            channel.doppler_hz,
        ]
        delays, offsets, snr_db, dopplers = np.where(roll.heard, measured, np.nan)
        scale = (self._origin.rms / np.float32(layout.fft_size * sample_scale(layout)))[
            :, None, None
        ]
        gains = (channel.gains * scale[..., None]).swapaxes(1, 2)
        measurements = [
            Measurement(
                heard=heard,
                delay_samples=delay,
                offset_hz=offset,
                snr_db=snr,
                doppler_hz=doppler,
                channel=gain,
                noise_covariance=covariance,
                clock_ppm=clock * 1e6,
            )
            for heard, delay, offset, snr, doppler, gain, covariance, clock in zip(
                roll.counted,
                delays,
                offsets,
                snr_db,
                dopplers,
                gains,
                noise.covariance * (scale * scale),
                self._sync.clock.tolist(),
                strict=True,
            )
        ]
        return delays, offsets, measurements


def _rows(
    layout: Layout,
    sums: Sums,
    roll: Roll,
    numbers: list[int],
    counts: list[int],
    flagged: list[bool],
) -> dict[int, Results]:
    """The rows of each burst whose functions are finite. Bursts of the same devices share ψ."""
    alike: dict[tuple[bool, ...], list[int]] = {}
    for b, counted in enumerate(roll.counted.tolist()):
        if numbers[b] >= 0 and any(counted):
            alike.setdefault(tuple(counted), []).append(b)
    codec, size, rows = codec_of(layout.profile), layout.profile.rows_per_burst, {}
    for counted, members in alike.items():
        own = members if len(members) < len(numbers) else slice(None)
        total, std = (layout.from_rails(x[own]).swapaxes(0, 1) for x in (sums.values, sums.stds))
        columns = list(codec.decode(total, std, 6 * std, np.flatnonzero(counted)).values())
        finite = np.isfinite(sum(x.sum(axis=(*range(1, x.ndim),)) for x in columns[:4])).tolist()
        labels = np.array([(numbers[b], sum(counted), flagged[b]) for b in members]).T
        index = labels[0, :, None] * size + np.arange(size)
        labelled = np.broadcast_to(labels[..., None], (*labels.shape, size))
        for b, good, *row in zip(members, finite, index, *columns, *labelled, strict=True):
            i, f, g, f_std, g_std, f_low, f_high, g_low, g_high, burst, devices, marks = (
                row if counts[b] == size else [column[: counts[b]] for column in row]
            )
            if good:
                rows[b] = Results(
                    index=i,
                    burst=burst,
                    f=f,
                    g=g,
                    f_std=f_std,
                    g_std=g_std,
                    f_low=f_low,
                    f_high=f_high,
                    g_low=g_low,
                    g_high=g_high,
                    devices=devices,
                    flagged=marks,
                )
    return rows
