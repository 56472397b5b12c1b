"""Turn a batch's arrays into one `Burst` each, with its rows in the functions' units."""

from dataclasses import dataclass

import numpy as np

from ..dsp import Array, to_db
from ..frame.codec import codec_of
from ..frame.header import unpack_position
from ..frame.layout import Layout
from ..results import Burst, Flag, Measurement, Results
from ..transmitter.burst import sample_scale
from . import flags
from .compute import Sums
from .demodulate import Sync
from .estimate import ChannelEstimate, Noise
from .header import Roll
from .synchronise import device_delays


@dataclass(frozen=True)
class Origin:
    """What is known of each window before it is decoded, each `[burst]`."""

    start: Array
    valid_samples: Array
    rms: Array
    clipped: Array
    swapped: Array


class Reporter:
    """Writes the reports of one batch."""

    def __init__(self, layout: Layout, origin: Origin, sync: Sync) -> None:
        self._layout, self._origin, self._sync = layout, origin, sync
        first, last = sync.locate(layout, np.array([0, layout.burst_samples])).T
        self._positions = (origin.start + first).tolist()
        self._offsets_hz = (sync.offset * layout.profile.sample_rate).tolist()
        self._cut = (last - layout.prefix > origin.valid_samples).tolist()

    def _capture_flags(self, b: int) -> list[Flag]:
        return [flags.CLIPPED] * int(self._origin.clipped[b]) + [flags.SWAPPED] * int(
            self._origin.swapped[b]
        )

    def refused(self, b: int, flag: Flag) -> Burst:
        """The report on a burst whose header gave nothing."""
        if self._cut[b] and flag not in (flags.OTHER_PROFILE, flags.OTHER_VERSION):
            flag = flags.CUT
        reasons = (flag, *self._capture_flags(b))
        return Burst(position=self._positions[b], offset_hz=self._offsets_hz[b], flags=reasons)

    def report(
        self, channel: ChannelEstimate, noise: Noise, phases: Array, roll: Roll, sums: Sums
    ) -> list[Burst]:
        """The reports on bursts that went through every stage."""
        measurements = self._measurements(channel, noise, phases, roll)
        values = self._post_process(sums, roll)
        return [
            self.refused(b, roll.refusal[b])
            if payload < 0
            else self._burst(b, payload, measurements[b], sums, values[b])
            for b, payload in enumerate(roll.payload.tolist())
        ]

    def _measurements(
        self, channel: ChannelEstimate, noise: Noise, phases: Array, roll: Roll
    ) -> list[Measurement]:
        layout, heard = self._layout, roll.heard & (roll.weights != 0)
        index = np.arange(layout.devices)[:, None] * len(layout.carriers) + layout.tones
        on_combs = channel.whitened.reshape(*channel.whitened.shape[:2], -1).take(index, axis=-1)
        duration = (layout.symbols - 1) * layout.symbol_samples / layout.profile.sample_rate
        delays, offsets, snr_db = (
            np.where(roll.heard, x.astype(float), np.nan)
            for x in (
                device_delays(layout, on_combs)[0],
                (phases[..., -1] - phases[..., 0]) / duration,
                to_db(channel.snr * layout.symbol_samples / layout.size),
            )
        )
        scale = (self._origin.rms / np.float32(layout.size * sample_scale(layout)))[:, None, None]
        gains, covariance = channel.gains * scale[..., None], noise.covariance * scale**2
        return [
            Measurement(
                heard=heard[b],
                delay_samples=delays[b],
                offset_hz=offsets[b],
                snr_db=snr_db[b],
                channel=gains[b],
                noise_covariance=covariance[b],
                clock_ppm=clock_ppm,
            )
            for b, clock_ppm in enumerate((self._sync.clock * 1e6).tolist())
        ]

    def _post_process(self, sums: Sums, roll: Roll) -> dict[int, tuple[Array, ...]]:
        """Each burst's (f, g, f_std, g_std). Bursts that heard the same devices go together."""
        heard = roll.heard & (roll.weights != 0)
        alike: dict[bytes, list[int]] = {}
        for b in np.flatnonzero(roll.payload >= 0).tolist():
            alike.setdefault(heard[b].tobytes(), []).append(b)
        codec, values = codec_of(self._layout.profile), {}
        for members in alike.values():
            shape = (len(members), 2, -1, codec.width)
            total, std = (x[members].reshape(shape).swapaxes(0, 1) for x in (sums.values, sums.stds))
            decoded = codec.decode(total, std, np.flatnonzero(heard[members[0]]))
            values |= dict(zip(members, zip(*decoded, strict=True), strict=True))
        return values

    def _burst(
        self, b: int, payload: int, seen: Measurement, sums: Sums, values: tuple[Array, ...]
    ) -> Burst:
        layout = self._layout
        number, count = unpack_position(layout, payload)
        devices = int(np.count_nonzero(seen.heard))
        reasons, withhold = ([flags.CUT], True) if self._cut[b] else flags.sum_flags(sums, b)
        if not count and not withhold:
            reasons = []
        reasons += self._capture_flags(b) + flags.device_flags(layout, seen)
        f, g, f_std, g_std = (column[:count] for column in values)
        if not devices or not np.isfinite(f.sum() + g.sum() + f_std.sum() + g_std.sum()):
            withhold = True
            reasons.append(flags.UNDEFINED)
        position, offset_hz = self._positions[b], self._offsets_hz[b]
        if withhold:
            return Burst(
                position=position,
                offset_hz=offset_hz,
                number=number,
                flags=tuple(reasons),
                measurement=seen,
            )
        first = number * layout.profile.values_per_burst
        results = Results(
            index=np.arange(first, first + count),
            burst=np.full(count, number),
            f=f,
            g=g,
            f_std=f_std,
            g_std=g_std,
            devices=np.full(count, devices),
            flagged=np.full(count, int(any(flag is not flags.SWAPPED for flag in reasons))),
        )
        return Burst(
            position=position,
            offset_hz=offset_hz,
            number=number,
            flags=tuple(reasons),
            measurement=seen,
            results=results,
            nmse=tuple(sums.nmse[b].tolist()),
            _sums=sums.values[b].reshape(2, -1, layout.width)[:, :count],
        )
