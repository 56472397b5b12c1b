"""The backend for a simulated channel, with the full waveform chain or the ideal model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..bench.messages import Offer
from ..channel.fading import share_of
from ..channel.model import Channel
from ..dsp import Boolean, Real
from ..experiments.plan import enough_spreading
from ..profile import Profile, Stream
from ..runs.simulate import coherence_bursts, simulate
from ..schemes import layout_of, require_combiner
from .backend import Arrival, Round
from .ideal import ideal_bursts
from .packing import link_profile, pack

# To limit memory, the simulator takes this many values at once, counted over all devices.
_BATCH_VALUES = 2**22
# If each value is repeated more often, a burst must hold fewer values to stay within its limit.
_MOST_REPEATS = 64


class SimulatedBackend:
    """Carries rounds over a simulated channel. See `Backend` for the methods.

    `model` is "chain" or "ideal", and `settings` holds keys of the profile's `[link]` table.
    """

    def __init__(self, channel: Channel, model: str, settings: dict[str, Any]) -> None:
        self._channel, self._model, self._settings = channel, model, settings
        self.soundings = 0

    def autoscales(self) -> bool:
        return link_profile(self._base_profile(1)).autoscale

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        return own

    def _base_profile(self, devices: int) -> Profile:
        base = Profile(
            devices=devices, f=Stream("sum", (0, 1)), values_per_burst=1, **self._settings
        )
        require_combiner(base, "aggregation")
        return base

    def _profile_for(self, devices: int, size: int) -> Profile:
        """Choose the spreading and the burst length for updates of `size` values."""
        self._channel.check_devices(devices)
        base = self._base_profile(devices)
        can_spread = "spreading" in layout_of(base).scheme.link_keys and not base.precoded
        if can_spread and "spreading" not in self._settings:
            spreading = enough_spreading(devices, self._channel.antennas, self._channel.snr_db)
            base = replace(base, spreading=spreading)
        repeats = layout_of(base).shape.repeats * layout_of(base).shape.parts
        most = Profile.values_per_burst // -(-repeats // _MOST_REPEATS)
        # Bursts of equal length leave the least padding.
        bursts = -(-size // (2 * most))
        return link_profile(replace(base, values_per_burst=-(-size // (2 * bursts))))

    def begin(self, this: Round) -> Profile:
        self._profile = self._profile_for(len(this.updates), this.size)
        self._rows = np.zeros((len(this.updates), this.size), np.float32)
        for k, (update, factor) in enumerate(zip(this.updates, this.factors, strict=True)):
            if update and factor:
                self._rows[k] = pack(self._profile, update, this.scales.divisors, factor)
        self._seeds, self._draws, self.soundings = np.random.default_rng(this.seed), 0, 0
        self._row_peak = this.scales.row_peak
        return self._profile

    def _carry(self, rows: Real, devices: Boolean) -> Iterator[tuple[int, Arrival]]:
        """Send the rows `[device, row]` over new channel draws, and yield each burst by number."""
        profile, seed = self._profile, int(self._seeds.integers(2**62))
        draws = -(
            -rows.shape[1] // (profile.rows_per_burst * coherence_bursts(profile, self._channel))
        )
        silent = sorted({*self._channel.silent_devices, *np.flatnonzero(~devices).tolist()})
        channel = share_of(self._channel, range(self._draws, self._draws + draws))
        channel = replace(channel, silent_devices=tuple(silent))
        self._draws += draws
        self.soundings += draws * channel.feedback_delay_bursts * profile.precoded
        if len(silent) == profile.devices:
            return
        if self._model == "ideal":
            yield from enumerate(ideal_bursts(profile, channel, rows, self._row_peak, seed))
            return
        for burst in simulate(profile, channel, f=rows, seed=seed).bursts:
            if burst.number is not None and len(burst.results):
                yield burst.number, Arrival.of(burst, self._row_peak)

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
