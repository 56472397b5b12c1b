"""Apply the MMSE combiners of `theory.combiners` to every data cell.

Symbols are in the paper's units here: s = [s_f; s_g] has unit variances and covariance C.
With W = (H_r C H_rᵀ + σ²/2 I)⁻¹ H_r, the score v = Wᵀ y_r gives the estimate cᵀ C v, and the
response M = Wᵀ H_r gives its error variance cᵀ C c − cᵀ C M C c.
"""

from dataclasses import dataclass, fields

import numpy as np

from ..dsp import Array, energy
from ..theory.combiners import (
    mmse_weights,
    prior_weights,
    real_channel,
    real_vector,
    spread_channel,
)
from ..theory.linalg import adjoint, matmul

_SAMPLED_CARRIERS = 6


@dataclass(frozen=True)
class Link:
    """One run of data groups, whitened and with the cover removed."""

    #: `[burst, antenna, group, repeat, carrier]`
    received: Array
    #: `[burst, antenna, device, carrier]`
    channel: Array
    #: `[burst, device, group, repeat]`, each device's phase and spreading code.
    rotation: Array
    #: `[burst, carrier]`, the noise and the channel estimate's error.
    noise_variance: Array
    #: `[burst, stream, device]`, the weights c of the wanted sums, each of unit length.
    select: Array
    #: `[burst, group, carrier]`, 1 where a cell holds a reading, 0 for checks and padding.
    used: Array


@dataclass(frozen=True)
class Combined:
    """The third axis of each array runs over the groups, or over parts of them."""

    #: `[burst, stream, group, carrier]`
    sums: Array
    #: The error variance of the sums, if the symbols follow C.
    variance: Array
    #: `[burst, stream, part, 2]`: (Σ v_k)² / K and |v|² over the used cells, less what C predicts.
    excess: Array
    #: `[burst, 2K, sample, 2K]`, M in a few cells.
    response: Array


def _sampled(carriers: int, samples: int, shift: int = 0) -> Array:
    return ((2 * np.arange(samples) + 1) * carriers // (2 * samples) + 29 * shift) % carriers


def _rail_energies(x: Array, mask: Array) -> Array:
    """Σ Re² and Σ Im², `[burst, 2]`, of `[burst, row, group, carrier]` over the masked cells."""
    squares = np.square(x.view(np.float32)).reshape(*x.shape[:2], -1, 2)
    return (mask[:, None, None] @ squares).sum(axis=(1, 2))


def _white(
    H: Array, y: Array, rotation: Array, noise: Array, select: Array, used: Array
) -> Combined:
    """C = I, where the real combiners are the two parts of one complex combiner.

    H is `[burst, carrier, N, K]` and y `[burst, N, group, carrier]`. The rotation
    `[burst, K, group]` turns the columns of H and leaves H Hᴴ alone, so one solve serves
    all groups.
    """
    bursts, carriers, antennas, devices = H.shape
    Wh = adjoint(mmse_weights(H, noise / 2))
    response = matmul(Wh, H)
    rows = np.ascontiguousarray(Wh.transpose(0, 3, 2, 1))[:, :, :, None]
    scores = rows[:, 0] * y[:, :1]
    for n in range(1, antennas):
        scores += rows[:, n] * y[:, n : n + 1]
    scores *= rotation.conj()[..., None]

    # Three sums over the devices: f's, g's and the plain one.
    weights = np.concatenate([select, np.full_like(select[:, :1], devices**-0.5)], axis=1)
    sums = (weights @ scores.view(np.float32).reshape(bursts, devices, -1)).view(np.complex64)
    sums = sums.reshape(bursts, 3, -1, carriers)
    turned = weights[:, :, None] * rotation.mT[:, None]
    outer = (turned[..., :, None] * turned.conj()[..., None, :]).reshape(bursts, -1, devices**2)
    flat = np.ascontiguousarray(response).view(np.float32).reshape(bursts, carriers, -1)
    explained = (np.ascontiguousarray(outer).view(np.float32) @ flat.mT).reshape(sums.shape)
    traces = np.ascontiguousarray(flat[..., :: 2 * devices + 2].mT)
    mask = used.reshape(bursts, -1)
    shared = (
        _rail_energies(sums[:, 2:], mask)
        - np.vecdot(explained[:, 2].reshape(mask.shape), mask)[:, None]
    )
    whole = _rail_energies(scores, mask) - (traces @ used.mT).sum(axis=(1, 2))[:, None]

    middle = rotation[:, None, :, rotation.shape[2] // 2]
    sample = response[:, _sampled(carriers, _SAMPLED_CARRIERS)]
    sample = sample * middle.conj()[..., None] * middle[..., None, :]
    return Combined(
        sums=np.stack([sums[:, 0].real, sums[:, 1].imag], axis=1),
        variance=1 - explained[:, :2],
        excess=np.stack([shared, whole], axis=-1)[:, :, None],
        response=real_channel(sample).swapaxes(1, 2),
    )


def stream_selectors(select: Array) -> Array:
    """[c_f; 0] and [0; c_g] as the columns of `[burst, 2K, 2]`."""
    return (select[..., None] * np.eye(2, dtype=select.dtype)[:, None]).reshape(len(select), -1, 2)


def _real(
    H_r: Array, y: Array, noise: Array, select: Array, used: Array, C: Array, group: int
) -> Combined:
    """Any C, for one group: H_r is `[burst, carrier, 2N, 2K]` and y `[burst, carrier, N]`."""
    bursts, carriers, _, symbols = H_r.shape
    W = prior_weights(H_r, C, noise)
    scores = real_vector(y)[..., None, :] @ W
    c = stream_selectors(select)
    common = stream_selectors(np.full_like(select, (symbols / 2) ** -0.5))
    probes = np.concatenate([C @ c, common], axis=-1)[:, None]
    sums = (scores @ probes)[:, :, 0]
    explained = np.vecdot((W @ probes).mT, (H_r @ probes).mT)
    whole = (scores[:, :, 0] ** 2 - (W * H_r).sum(axis=-2)).reshape(bursts, carriers, 2, -1)
    shared = sums[..., 2:] ** 2 - explained[..., 2:]
    sample = _sampled(carriers, 1, group)

    def cells(x: Array) -> Array:
        return x.mT[:, :, None]

    return Combined(
        sums=cells(sums[..., :2]),
        variance=cells(np.vecdot(c.mT, c.mT @ C)[:, None] - explained[..., :2]),
        excess=np.stack([(used @ x).mT for x in (shared, whole.sum(axis=-1))], axis=-1),
        response=(W[:, sample].mT @ H_r[:, sample]).swapaxes(1, 2),
    )


def combine(link: Link, amplitudes: Array, covariance: Array | None) -> Combined:
    """Both sums in every cell. `amplitudes` scale I and Q; a covariance of None is the identity."""
    bursts, _, groups, repeats, carriers = link.received.shape
    H, noise = link.channel.transpose(0, 3, 1, 2), link.noise_variance
    if covariance is None:
        H = H * np.float32(amplitudes[0])
        if repeats == 1:
            y, rotation = link.received[:, :, :, 0], link.rotation[..., 0]
            return _white(H, y, rotation, noise, link.select, link.used)
    parts = []
    for group in range(groups):
        virtual = spread_channel(H, link.rotation[:, None, :, group].mT)
        y = link.received[:, :, group].swapaxes(1, 2).reshape(bursts, -1, 1, carriers)
        used = link.used[:, group : group + 1]
        if covariance is None:
            still = np.ones_like(link.rotation[:, :, :1, 0])
            parts.append(_white(virtual, y, still, noise, link.select, used))
        else:
            H_r = real_channel(virtual) * amplitudes.repeat(H.shape[-1]).astype(np.float32)
            parts.append(_real(H_r, y[:, :, 0].mT, noise, link.select, used, covariance, group))
    names = (field.name for field in fields(Combined))
    return Combined(*(np.concatenate([getattr(p, n) for p in parts], axis=2) for n in names))


def unexplained_power(link: Link) -> Array:
    """`[burst]`, the data's power outside the heard devices' directions, over the noise's."""
    H = link.channel.transpose(0, 3, 1, 2).astype(complex)
    y = link.received[:, :, :, 0].transpose(0, 3, 1, 2)
    rest = y - matmul(H, matmul(adjoint(mmse_weights(H, 1e-4 * link.noise_variance)), y))
    return (energy(rest).mean(axis=-1) / link.noise_variance).mean(axis=-1) / y.shape[-1]
