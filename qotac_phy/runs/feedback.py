"""The access point's side of precoding: compute weights from measured channels, and check them."""

import logging
from dataclasses import dataclass

import numpy as np

from ..dsp import Complex, Real, power
from ..metrics.bound import precoder_target
from ..plugins import Choice, call_precoder, precoder_of
from ..profile import Profile
from ..results import Measurement
from ..schemes import layout_of
from ..theory.precoders import precoded_nmse

log = logging.getLogger(__name__)

# The channel changes between its measurement and the use of the weights. Weights count as stale if
# their NMSE is over twice that of fresh weights (3 dB), and also over 0.7 times the NMSE without
# precoding (a gain of under 1.5 dB). Both factors are design choices.
_NEAR_FRESH = 2
_CLEAR_GAIN = 0.7


@dataclass(frozen=True)
class Precoding:
    """The feedback to the devices for one burst. Each array has one entry for each device."""

    weights: Complex
    #: The timing advance in samples. One weight fits all subcarriers only if no delay is left.
    advances: Real
    #: The precoder's latest result, or None before the first one. It differs from `weights` while
    #: the devices send without precoding because the weights go stale.
    designed: Complex | None


class Feedback:
    """Keeps the precoding up to date.

    Send each burst with `current`, and call `observe` when that burst has been measured.
    """

    def __init__(self, profile: Profile, precoder: Choice = None) -> None:
        self._profile, self._precoder = profile, precoder_of(profile, precoder)
        self._target = precoder_target(profile)
        self.current = Precoding(np.ones(profile.devices, complex), np.zeros(profile.devices), None)
        self.fallen_back = False

    def _flat_channel(self, seen: Measurement, delays: Real) -> Complex:
        """Return the whitened channel `[N, K]`, without the delays and averaged over the band."""
        layout = layout_of(self._profile)
        ramps = np.exp(2j * np.pi * delays[:, None] * layout.subcarriers / layout.fft_size)
        levels, directions = np.linalg.eigh(seen.noise_covariance.astype(complex))
        whitener = (directions / np.sqrt(np.maximum(levels, 1e-7 * levels.max()))).conj().T
        return whitener @ (seen.channel * ramps).mean(axis=-1)

    def observe(self, sent: Precoding, seen: Measurement) -> None:
        """Update `current` from the measurement `seen` of a burst that was sent with `sent`."""
        present = ~np.isnan(seen.delay_samples)
        delays = np.where(present, seen.delay_samples, 0)
        H = self._flat_channel(seen, delays)[:, present]
        c, fresh = self._target[present], np.ones(len(present), complex)
        gain = float(power(H).mean())
        fresh[present] = call_precoder(self._precoder, H / gain**0.5, 1 / gain, c)
        if sent.designed is not None:
            aged, new, none = (
                precoded_nmse(H, 1.0, c, weights[present])
                for weights in (sent.designed, fresh, np.ones_like(fresh))
            )
            stale = bool(aged > _NEAR_FRESH * new and aged > _CLEAR_GAIN * none)
            if stale and not self.fallen_back:
                log.warning(
                    "the precoding weights go stale before they are used; the devices fall back "
                    "to sending without them until their phases hold"
                )
            self.fallen_back = stale
        advances = sent.advances + np.where(present, delays - delays[present].mean(), 0)
        self.current = Precoding(
            np.ones_like(fresh) if self.fallen_back else fresh, advances, fresh
        )
