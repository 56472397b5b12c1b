"""Integrated communication and computing (ICC): QPSK data beside the two functions.

The model is that of arXiv 2411.02016. This file uses only the public interface, so you can copy
it as the start of your own scheme.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qotac_phy import InputError, Profile, Received, Scheme, StreamMapping

Array = NDArray[Any]
# Gaussian noise is larger than this many standard deviations twice in 10⁹ cases.
SIGMAS = 6


def lmmse_filter(H: Array, noise_to_signal: Array) -> Array:
    """Return G = (Hᴴ H + σ² I)⁻¹ Hᴴ, `[row, K, N]`. G y estimates the symbols of all devices."""
    Hh = H.conj().mT
    return np.linalg.solve(Hh @ H + noise_to_signal[:, None, None] * np.eye(H.shape[2]), Hh)


def real_form(A: Array) -> Array:
    """Return the real matrix that maps [Re x; Im x] to [Re A x; Im A x]."""
    return np.block([[A.real, -A.imag], [A.imag, A.real]])


class Icc(Scheme):
    """Each device adds a QPSK symbol d_k of its own data to its Q-OTAC symbol s_k:

        x_k = √p · d_k + √(1 − p) · s_k,   where p is `data_power`.

    The access point detects the data with an LMMSE filter and hard decisions. It subtracts them,
    and estimates the two sums from what is left with an MMSE combiner. That needs N ≥ K.

    The input `data` is 0 to 3. Its high bit is sent on I and its low bit on Q, with 0 as +.
    The output `data` is `[row, K]`, and it is −1 for a device that was not heard.
    """

    name = "icc"
    inputs = ("f", "g", "data")
    input_ranges = {"data": range(4)}  # noqa: RUF012
    link_keys = ("data_power",)

    def setup(self, profile: Profile) -> None:
        self.mapping = StreamMapping(profile)
        self.streams = len(profile.streams)
        if len(self.mapping.weights) > self.streams:
            raise InputError("a histogram or an exact result does not fit into one element")
        # The amplitudes on I and on Q. Without a g, f has the whole power of the computation.
        self.data_level = np.sqrt(profile.data_power / 2)
        self.value_level = np.sqrt((1 - profile.data_power) / self.streams)

    def transmit(self, readings: dict[str, Array], device: int, rng: np.random.Generator) -> Array:
        bits = np.stack(np.divmod(readings["data"], 2), axis=1)
        levels = self.data_level * (1 - 2 * bits)
        levels[:, : self.streams] += self.value_level * self.mapping.encode(readings, device)
        return levels[:, :1] + 1j * levels[:, 1:]

    def receive(self, received: Received) -> dict[str, Array]:
        assert received.H is not None and received.active is not None
        H, y, active = received.H[:, 0], received.y[:, 0, :, None], received.active
        # Real vectors have 2K entries: first those of all devices on I, and then those on Q.
        used = np.outer(np.arange(2) < self.streams, active).ravel()
        limits = used * np.resize(self.mapping.limits, used.shape)
        # The error of H grows with the power of the symbols, so the worst case needs their peak.
        peaks = self.data_level + self.value_level * limits
        noise, error = received.noise_variance[:, 0], received.channel_error_variance[:, 0]
        variance, worst_variance = noise + error, noise + error * 2 * peaks.max() ** 2

        signs, p_wrong, doubtful = self.detect(H, y, variance, worst_variance, peaks)
        decided = self.data_level * (signs[:, : len(active)] + 1j * signs[:, len(active) :])
        rest = y - H @ decided[..., None]

        # Row i of `wanted` has the weights of sum i, and row i of U is its combiner.
        wanted = np.zeros((self.streams, len(used)))
        for i, weights in enumerate(self.mapping.weights):
            wanted[i].reshape(2, -1)[i] = weights * active
        value_power = self.streams * self.value_level**2
        U = wanted @ real_form(lmmse_filter(H, variance / value_power)) / self.value_level
        sums = (U @ np.concatenate([rest.real, rest.imag], axis=1))[..., 0]

        # The error has three parts: the noise, the misalignment, and wrong data decisions.
        gains = U @ real_form(H)
        noise_gain = np.sum(U**2, axis=2) / 2
        misalignment = (self.value_level * gains - wanted) * used
        wrong_decision = 2 * self.data_level * np.abs(gains)
        rho = np.resize(self.mapping.correlations, 2)
        covariance = np.kron(np.diag(rho), np.ones((len(active),) * 2))
        np.fill_diagonal(covariance, 1)
        std = np.sqrt(
            noise_gain * variance[:, None]
            + np.vecdot(misalignment @ covariance, misalignment)
            + np.vecdot(wrong_decision**2, p_wrong[:, None])
        )
        half_width = (
            SIGMAS * np.sqrt(noise_gain * worst_variance[:, None])
            + np.abs(misalignment) @ limits
            + np.vecdot(wrong_decision, doubtful[:, None])
        )
        high_bit, low_bit = np.split(signs < 0, 2, axis=1)
        data = np.where(active, 2 * high_bit + low_bit, -1)
        return self.mapping.decode(sums, active, std=std, half_width=half_width) | {"data": data}

    def detect(
        self, H: Array, y: Array, variance: Array, worst_variance: Array, peaks: Array
    ) -> tuple[Array, Array, Array]:
        """Decide the sign of the data on I and on Q of each device.

        Returns:
            Three arrays `[row, 2K]`: the signs, the probability that a sign is wrong for typical
            readings, and whether it could be wrong for any readings within their range.
        """
        G = lmmse_filter(H, variance)
        x = np.concatenate([(G @ y).real, (G @ y).imag], axis=1)[..., 0]
        gains = real_form(G @ H)
        own = np.diagonal(gains, axis1=1, axis2=2)
        crosstalk = np.abs(gains * (1 - np.eye(len(peaks))))
        noise_gain = np.tile(np.sum(np.abs(G) ** 2, axis=2), 2) / 2

        # The device's own value is added to its data symbol. Uniform values reach √3. These are
        # the distances from x to what the decided sign, and the opposite sign, can explain.
        reach = np.minimum(peaks - self.data_level, np.sqrt(3) * self.value_level)
        near = np.maximum(np.abs(np.abs(x) - own * self.data_level) - own * reach, 0)
        far = np.maximum(np.abs(x) + own * (self.data_level - reach), 0)
        disturbance = noise_gain * variance[:, None] + np.sum(crosstalk**2, axis=2) / 2
        odds = np.exp((near**2 - far**2) / np.maximum(2 * disturbance, 1e-300))

        needed = np.abs(x) + own * (2 * self.data_level - peaks)
        possible = SIGMAS * np.sqrt(noise_gain * worst_variance[:, None]) + crosstalk @ peaks
        return np.where(x < 0, -1, 1), odds / (1 + odds), needed <= possible

    def expected(self, readings: dict[str, Array], active: Array | None = None) -> dict[str, Array]:
        data = np.where(True if active is None else active, readings["data"].T, -1).astype(int)
        return self.mapping.exact(readings, active) | {"data": data}
