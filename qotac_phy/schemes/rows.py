"""Put the output of a scheme's `transmit` method on the resource grid, and limit its power."""

from functools import lru_cache

import numpy as np

from ..dsp import Complex, Real, power
from ..frame import training
from ..frame.layout import Layout
from .calls import checked_transmit, mistake
from .inputs import Inputs

# The mean power is measured over this many rows. For Gaussian symbols, the measurement then has
# a standard error of 2.2 %, so a scheme with a power of 1 is 4.5 standard errors below the limit.
_POWER_TRIAL_ROWS = 4096
_POWER_LIMIT = 1.1
# Unusual readings may make one burst stronger, and the modulator then scales it down. At 60 dB
# above the normal power, its pilots would be lost.
_BURST_POWER_LIMIT = 1e6


@lru_cache(maxsize=64)
def _devices_within_power_limit(layout: Layout) -> set[int]:
    """Return the set in which `check_power` remembers the devices that have passed."""
    return set()


def check_power(layout: Layout, readings: Real, device: int) -> None:
    """Refuse a scheme whose mean power is above 1 for readings that follow the prior.

    The power of one burst cannot decide this, because unusual readings may make it higher.
    If an input has no stated range, its readings in this burst are used again.
    """
    if device in (passed := _devices_within_power_limit(layout)):
        return
    scheme, rows = layout.scheme, layout.profile.rows_per_burst
    inputs, rng, powers = Inputs(layout.profile, scheme), np.random.default_rng(0), []
    if not readings.shape[1]:  # A link for federated learning starts without readings.
        readings = np.zeros((len(readings), 1))
    others = readings[len(inputs.streams) :, np.arange(rows) % readings.shape[1]]
    for burst in range(-(-_POWER_TRIAL_ROWS // rows)):
        if set(inputs.others) <= set(scheme.input_ranges):
            typical = inputs.draw(0, burst, device)[0]
        else:
            typical = np.concatenate([inputs.draw_streams(0, burst, device)[0], others])
        with np.errstate(over="ignore"):
            powers.append(
                power(checked_transmit(scheme, inputs.named(typical), device, rng)).mean()
            )
    if (mean := np.mean(powers)) > _POWER_LIMIT:
        what = f"the mean power of device {device} is {mean:.3g}, and it may be at most 1"
        raise mistake(scheme, "transmit", f"uses too much power: {what}")
    passed.add(device)


def row_elements(layout: Layout, readings: Real, device: int, seed: tuple[int, ...]) -> Complex:
    """Return the checked resource elements `[row, element]` for the readings `[column, row]`."""
    named = Inputs(layout.profile, layout.scheme).named(readings)
    elements = checked_transmit(layout.scheme, named, device, np.random.default_rng(seed))
    with np.errstate(over="ignore"):
        burst_power = power(elements).mean()
    if burst_power > 1 + 1e-6:
        check_power(layout, readings, device)
    if burst_power > _BURST_POWER_LIMIT:
        what = f"a burst of device {device} has a mean power of {burst_power:.3g}"
        raise mistake(layout.scheme, "transmit", f"uses too much power: {what}")
    return elements


@lru_cache(maxsize=64)
def check_symbols(layout: Layout) -> Complex:
    """Return what each device sends on the check elements, `[device, group, check]`."""
    in_phase, quadrature = training.check_values(layout)
    return (in_phase + 1j * quadrature) * np.float32(0.5**0.5)


def fill_grid(layout: Layout, readings: Real, device: int, seed: tuple[int, ...]) -> Complex:
    """Return the data symbols `[part, group, repeat, subcarrier]` of one device's burst."""
    data = np.zeros(layout.groups * len(layout.subcarriers), np.complex64)
    if layout.coherent:
        data[layout.check_elements] = check_symbols(layout)[device]
    if readings.shape[1]:
        elements = row_elements(layout, readings, device, seed)
        data[layout.value_elements[: elements.size]] = elements.ravel()
    return data.reshape(1, layout.groups, 1, -1)
