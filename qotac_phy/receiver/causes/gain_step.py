"""Find a step in the receiver's gain inside a burst, as automatic gain control causes.

A step multiplies the gains of all devices at one antenna by the same factor. With few devices and
antennas, fading may do the same by chance, so the test also asks whether the change was sudden.
"""

import numpy as np

from ... import flags
from ...dsp import Complex, Real, power, to_db
from ...results import Flag
from .pilot_blocks import PilotBlocks, difference, phase_aligned

# The limits are empirical, and tests/receiver/test_causes.py checks them.
# A step must explain all but this share of the difference between two blocks.
_UNEXPLAINED = 0.2
# A smaller step is not reported. A larger one is a dropout, and not a change of the gain.
_SMALLEST_DB, _LARGEST_DB = 0.4, 35
# A step is asserted if it is e⁹ = 8000 times as likely as fading. From e times on, it is named
# as one of two likely causes.
_CERTAIN, _POSSIBLE = 9, 1


def step_between_blocks(blocks: PilotBlocks, good: int, other: int, noise: float) -> Flag | None:
    """Test whether the block `other` is a scaled copy of its neighbour, the block `good`.

    `noise` is the difference that noise alone would cause between two blocks. If fading explains
    the change about as well as a step does, the flag is `motion`, and it names both causes.
    """
    reference, gains = blocks.gains[good], blocks.gains[other]
    factors = _antenna_factors(reference, gains)
    change = difference(reference, gains) - noise
    # The noise of the reference is scaled too.
    noise *= max(1, float(power(factors).mean()))
    rest = difference(reference * factors, gains) - noise
    steps_db = np.sign(other - good) * to_db(power(factors))
    described = _describe(steps_db, power(reference).mean(axis=(0, 1)) / noise, reference.size)
    # Data or noise in place of the pilots would pass for a large step, were it not for `weaker`.
    weaker = min(power(reference).mean(), power(reference * factors).mean())
    if rest > _UNEXPLAINED * min(change, weaker / 4 + 2 * noise) or described is None:
        return None

    first = min(good, other)
    evidence = _evidence_from_pilots(blocks, first, max(rest, noise / 4) / change, change, noise)
    evidence += _evidence_from_cyclic_prefixes(blocks, first, steps_db)
    if evidence > _CERTAIN:
        return flags.GAIN_STEP(f"the receiver's gain {described} inside the burst")
    if evidence > _POSSIBLE:
        return flags.MOTION(
            f"the signal {described} inside the burst. The likely causes are fast fading and a "
            "step in the receiver's gain"
        )
    return None


def step_inside_block(blocks: PilotBlocks, good: int, other: int, noise: float) -> Flag | None:
    """Test whether one part of the block `other` is scaled against its other part.

    The block `good` gives the expected samples. Every position of the step is tried, with running
    sums for the least-squares factor of each part.
    """
    reference, gains = blocks.gains[good], blocks.gains[other]
    antennas = gains.shape[-1]
    aligned = phase_aligned(reference * _antenna_factors(reference, gains), gains)
    expected = blocks.waveform(aligned).reshape(antennas, -1)
    grid = blocks.grids_at(blocks.starts[other : other + 1])[0]
    received = blocks.to_time(grid).reshape(antennas, -1)
    products = np.cumsum(expected.conj() * received, axis=1)
    energies = np.cumsum(power(expected), axis=1) + 1e-30
    early = products[:, :-1] / energies[:, :-1]
    late_energies = energies[:, -1:] - energies[:, :-1] + 1e-30
    late = (products[:, -1:] - products[:, :-1]) / late_energies
    explained = (power(early) * energies[:, :-1] + power(late) * late_energies).sum(axis=0)
    at = explained.argmax()

    floor = noise * energies[:, -1].sum() / (power(aligned).mean() + 1e-30)
    change = power(received - expected).sum() - floor
    if change < floor or power(received).sum() - explained[at] - floor > _UNEXPLAINED * change:
        return None
    # Each part must be pilots, and not data or noise that has taken their place.
    for part, factors in ((slice(at + 1), early[:, at]), (slice(at + 1, None), late[:, at])):
        scaled = factors[:, None] * expected[:, part]
        if power(received[:, part] - scaled).sum() > _UNEXPLAINED * power(scaled).sum():
            return None
    steps_db = to_db(power(late[:, at])) - to_db(power(early[:, at]))
    snr = power(reference).mean(axis=(0, 1)) / noise
    shorter = min(at + 1, received.shape[1] - at - 1) / received.shape[1]
    described = _describe(steps_db, snr, shorter * reference.size)
    if described is None:
        return None
    return flags.GAIN_STEP(f"the receiver's gain {described} inside the burst")


def _antenna_factors(reference: Complex, gains: Complex) -> Complex:
    """Fit gains ≈ reference · factor[antenna] · phase[device], and return the factors."""
    products = (reference.conj() * gains).sum(axis=1)
    strongest = products[:, np.abs(products).sum(axis=0).argmax()]
    phases = np.exp(1j * np.angle(strongest))
    for _ in range(3):
        factors = phases.conj() @ products / (power(reference).sum(axis=(0, 1)) + 1e-30)
        phases = np.exp(1j * np.angle(products @ factors.conj()))
    return np.asarray(factors)


def _describe(steps_db: Real, snr: Real, pilots: float) -> str | None:
    """Put the antennas' steps into words, or return None if none is significant.

    `snr[antenna]` is the SNR of one pilot, and `pilots` is their number over all antennas.
    """
    deviation_db = 8.7 / np.sqrt(snr * pilots / len(snr) + 1e-30)
    live = snr > 2
    stepped = live & (np.abs(steps_db) > np.maximum(3 * deviation_db, _SMALLEST_DB))
    stepped &= np.abs(steps_db) > np.abs(steps_db[live]).max(initial=0) / 4
    if not stepped.any() or np.abs(steps_db[stepped]).max() > _LARGEST_DB:
        return None
    steps = steps_db[stepped]
    verb = "falls" if (steps < 0).all() else "rises" if (steps > 0).all() else "changes"
    size = max(np.average(np.abs(steps), weights=snr[stepped]), 1)
    if (stepped == live).all():
        return f"{verb} by {size:.0f} dB"
    names = ", ".join(map(str, np.flatnonzero(stepped).tolist()))
    return f"{verb} by {size:.0f} dB on antenna {names}"


def _evidence_from_pilots(
    blocks: PilotBlocks, first: int, unexplained: float, change: float, noise: float
) -> float:
    """Return −ln of the probability that fading fits a step after the block `first` so well.

    A random change in D real dimensions has a share x of its power there with a probability of
    about x^(D/2). Weak devices and antennas count only in part.
    """
    powers = power(blocks.gains[first]).sum(axis=1)
    devices, antennas = (x.sum() ** 2 / (x @ x) for x in (powers.sum(axis=1), powers.sum(axis=0)))
    evidence = -(devices - 1) * (2 * antennas - 1) / 2 * np.log(unexplained)
    # Fading would change the channel between the neighbouring pairs of blocks as well.
    for b in (first - 1, first + 1):
        if 0 <= b < len(blocks.gains) - 1:
            share = (
                max(difference(blocks.gains[b], blocks.gains[b + 1]) - noise, noise / 4) / change
            )
            evidence -= devices * (2 * antennas - 1) / 2 * np.log(min(4 * share, 1))
    return float(evidence)


def _evidence_from_cyclic_prefixes(blocks: PilotBlocks, first: int, steps_db: Real) -> float:
    """Return the log-likelihood ratio of a sudden change over a gradual one.

    A cyclic prefix is sent again at the end of its symbol. Under fading, the two copies differ in
    every symbol by a part of the whole change. After a step, they differ in one symbol at most.
    """
    layout, prefix = blocks.layout, blocks.layout.cyclic_prefix
    starts = np.arange(blocks.starts[first], blocks.starts[first + 1] + 1, layout.symbol_samples)
    times = np.rint(starts + blocks.sync.timing).astype(int)[:, None]
    times = times - np.arange(prefix // 4, prefix - prefix // 4)
    early, late = (
        power(blocks.samples.take(times + lag, axis=1, mode="clip")).sum(axis=-1)
        for lag in (0, layout.fft_size)
    )
    gradual_db = steps_db * layout.fft_size / (starts[-1] - starts[0])
    weights = gradual_db * np.minimum(early.mean(axis=1), late.mean(axis=1))
    # Each symbol's ratio is near 1 for a gradual change, and near 0 for a sudden one.
    ratios = weights @ (to_db(late) - to_db(early)) / (weights @ gradual_db + 1e-30)
    ratios = np.delete(ratios, ratios.argmax())
    variance = (ratios.var() + 0.02) / max(len(ratios) - 3, 1)
    return float((0.4 - ratios.mean()) / variance * 0.4)
