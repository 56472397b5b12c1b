"""The backend for a simulated channel, with the full waveform chain or the ideal model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..bench.messages import Offer
from ..channel.fading import share_of
from ..channel.model import Channel
from ..dsp import Boolean, Real
from ..experiments.plan import enough_spreading
from ..metrics.bound import warn_of_shortage
from ..profile import Profile, Stream
from ..receiver.decode import Options
from ..runs.simulated_chain import SimulatedChain, coherence_bursts
from ..schemes import has_combiner, layout_of
from .backend import Arrival, Round
from .ideal import ideal_bursts
from .options import LinkOptions
from .packing import link_profile, pack, rms

# To limit memory, the simulator takes this many values at once, counted over all devices.
_BATCH_VALUES = 2**22
# If each value is repeated more often, a burst must hold fewer values to stay within its limit.
_MOST_REPEATS = 64
# A large round uses bursts that are up to this many times longer than the default. The preamble,
# the header and the channel estimate are then needed less often, which saves air time and processor
# time. The round keeps at least this many bursts, so that it still averages over the fading.
_LONGEST_FACTOR, _FEWEST_BURSTS = 4, 100
# With precoding, no device's weight is smaller than this, even if its update is zero.
_SMALLEST_LEVEL = 1e-4


def _allows_long_bursts(channel: Channel) -> bool:
    """Return False if the channel changes within a burst, or if the user has set it per burst."""
    per_burst = channel.matrices, channel.paths, channel.coherence_bursts
    changes = channel.doppler_hz, channel.offset_hz, channel.phase_drift_deg
    return all(x is None for x in per_burst) and not any(np.any(x) for x in changes)


class SimulatedBackend:
    """Carries rounds over a simulated channel. See `Backend` for the methods.

    `model` is "chain" or "ideal".
    """

    def __init__(self, channel: Channel, model: str, options: LinkOptions) -> None:
        self._channel, self._model, self._options = channel, model, options
        self._base = options.applied_to(Profile(devices=1, f=Stream("sum", (0, 1))))
        self._profiles: dict[tuple[int, int], Profile] = {}
        self.soundings = 0

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        return own

    def profile_for(self, devices: int, size: int) -> Profile:
        if (devices, size) not in self._profiles:
            self._profiles[devices, size] = self._new_profile(devices, size)
        return self._profiles[devices, size]

    def _new_profile(self, devices: int, size: int) -> Profile:
        """Choose the spreading and the burst length, unless the user has set them."""
        self._channel.check_devices(devices)
        base, most = replace(self._base, devices=devices), self._base.values_per_burst
        if has_combiner(base):
            short = replace(base, values_per_burst=1)
            can_spread = "spreading" in layout_of(short).scheme.link_keys and not base.precoded
            if can_spread and "spreading" not in self._options.keys:
                spreading = enough_spreading(devices, self._channel.antennas, self._channel.snr_db)
                base, short = (replace(own, spreading=spreading) for own in (base, short))
            shape = layout_of(short).shape
            repeats = shape.repeats * shape.parts
            if repeats > _MOST_REPEATS:
                most //= -(-repeats // _MOST_REPEATS)
            elif _allows_long_bursts(self._channel) and not base.precoded:
                factor = min(size // (2 * most * _FEWEST_BURSTS), _MOST_REPEATS // repeats)
                most *= min(max(factor, 1), _LONGEST_FACTOR)
        if "values_per_burst" not in self._options.keys:
            # Bursts of equal length leave the least padding.
            bursts = -(-size // (2 * most))
            base = replace(base, values_per_burst=-(-size // (2 * bursts)))
        return link_profile(base)

    def begin(self, this: Round) -> None:
        self._profile, self._row_peak = this.profile, this.scales.row_peak
        self._rows = np.zeros((len(this.updates), this.size), np.float32)
        for k, (update, factor) in enumerate(zip(this.updates, this.factors, strict=True)):
            if update and factor:
                seed = this.seed, k
                self._rows[k] = pack(this.profile, update, this.scales.divisors, factor, seed)
        self._seeds, self._draws, self.soundings = np.random.default_rng(this.seed), 0, 0
        self._levels = np.ones(len(self._rows))
        if this.profile.precoded:
            self._use_weighted_mean()
        warn_of_shortage(self._profile, self._channel.antennas)

    def _use_weighted_mean(self) -> None:
        """Let each device send at an RMS of 1, and make its true RMS a weight of the profile.

        The precoder and the combiner then know how much each device adds to the sum, so a device
        with a small weight or a small update does not limit the power of the others.
        """
        levels = np.array([rms(rows) for rows in self._rows])
        self._levels = np.maximum(levels, _SMALLEST_LEVEL * (levels.max() or 1))
        peaks = np.maximum(self._rows.max(axis=1), -self._rows.min(axis=1)) / self._levels
        limit = max(float(peaks.max()), 2.0)
        weights = tuple(self._levels.tolist())
        stream = Stream("weighted_mean", (-limit, limit), weights=weights, mean=0, std=1)
        self._profile = replace(self._profile, f=stream)

    def _carry(self, rows: Real, devices: Boolean) -> Iterator[tuple[int, Arrival]]:
        """Send the rows `[device, row]` over new channel draws, and yield each burst by number."""
        profile, options, seed = self._profile, self._options, int(self._seeds.integers(2**62))
        step = profile.rows_per_burst
        draws = -(-rows.shape[1] // (step * coherence_bursts(profile, self._channel)))
        silent = sorted({*self._channel.silent_devices, *np.flatnonzero(~devices).tolist()})
        channel = share_of(self._channel, range(self._draws, self._draws + draws))
        channel = replace(channel, silent_devices=tuple(silent))
        self._draws += draws
        self.soundings += draws * channel.feedback_delay_bursts * profile.precoded
        if len(silent) == profile.devices:
            return
        if self._model == "ideal":
            yield from enumerate(
                ideal_bursts(profile, channel, options, rows, devices, self._row_peak, seed)
            )
            return
        receiver = Options(options.combiner, keep_cells=False)
        chain = SimulatedChain(
            profile, receiver, channel, seed, options.precoder, with_bounds=False
        )
        chain.send_all(
            (rows[:, first : first + step] / self._levels[:, None])[:, None]
            for first in range(0, rows.shape[1], step)
        )
        for burst in chain.reports:
            if burst.number is not None and len(burst.results):
                arrival = Arrival.of(burst, devices, range_used=1)
                if profile.precoded:  # Turn the weighted mean back into the sum of the rows.
                    arrival = arrival.times(float(self._levels[arrival.heard].sum()))
                yield burst.number, arrival

    def send(self, bursts: list[int], devices: Boolean) -> dict[int, Arrival]:
        step = self._profile.rows_per_burst
        arrivals: dict[int, Arrival] = {}
        batch = 1 + _BATCH_VALUES // (step * len(devices))
        for first in range(0, len(bursts), batch):
            own = bursts[first : first + batch]
            rows = np.concatenate([self._rows[:, n * step : (n + 1) * step] for n in own], axis=1)
            arrivals |= {
                own[i]: arrival for i, arrival in self._carry(rows, devices) if i < len(own)
            }
        return arrivals

    def end(self) -> None:
        self._rows = np.zeros((0, 0), np.float32)

    def close(self) -> None:
        """There is nothing to release."""
