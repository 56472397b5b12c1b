"""What a profile and a radio need for beacons, and their settings in the downlink's direction."""

from dataclasses import replace

from ...errors import RadioError, require
from ...profile import Profile
from ...radio.base import RadioSettings, Source
from ...radio.connect import can_share, is_stream
from ...radio.soapy.modules import driver_name
from ...schemes import layout_of

# At this rate, a beacon fills 58 % of its period.
_LOWEST_RATE = 250e3
_HIGHEST_RATE = 100e6
# A device makes a burst up to 0.25 s ahead, and the burst must end within 0.8 s of the last beacon.
_LONGEST_BURST_S = 0.5
_USE_JOIN = 'Use qotac join, on a bench with timing = "free"'


def downlink_profile(profile: Profile) -> Profile:
    """Check that the profile can use beacons, and return it tuned to the downlink's frequency."""
    frequency = profile.downlink_frequency
    require(frequency, "a beacon needs downlink_frequency in the profile's [link] table, in Hz")
    assert frequency is not None
    require(
        abs(frequency - profile.center_frequency) >= profile.sample_rate,
        "downlink_frequency must differ from center_frequency by at least the sample rate",
    )
    require(
        _LOWEST_RATE <= profile.sample_rate <= _HIGHEST_RATE,
        "a beacon needs a sample_rate from 250 kS/s to 100 MS/s",
    )
    require(
        not profile.precoded,
        "a beacon carries no precoding weights. Use spreading, or a bench without a beacon",
    )
    return replace(profile, center_frequency=frequency)


def check_burst_duration(profile: Profile) -> None:
    """Refuse a burst so long that a device could not fall silent in time after the last beacon."""
    seconds = layout_of(profile).burst_samples / profile.sample_rate
    require(
        seconds <= _LONGEST_BURST_S,
        f"a burst lasts {seconds:.2f} s, but with a beacon it may last only {_LONGEST_BURST_S} s. "
        "Lower values_per_burst",
    )


def downlink_radio(radio: RadioSettings) -> RadioSettings:
    """Return the settings with which a radio sends or receives the downlink, on one channel."""
    return replace(
        radio, gain_db=radio.downlink_gain_db, antenna=radio.downlink_antenna, antennas=1
    )


def is_pluto(radio: RadioSettings) -> bool:
    return radio.radio.startswith("pluto:")


def check_duplex_address(radio: RadioSettings) -> None:
    """Refuse an address that cannot be opened once for each direction."""
    require(
        not is_stream(radio.radio),
        f"{radio.radio}: a stream has only one direction. Give one address with --from, and "
        "another with --to",
    )
    require(
        driver_name(radio.radio.removeprefix("soapy:")) != "hackrf",
        f"{radio.radio}: a HackRF is half duplex, so it cannot work with a beacon. {_USE_JOIN}",
    )
    require(
        not is_pluto(radio) or can_share(radio.radio),
        f"{radio.radio}: with a beacon, a Pluto receives and transmits at once. "
        "That needs its ip: address",
    )


def check_duplex(radio: RadioSettings, source: Source) -> None:
    """Refuse an open radio that is neither a Pluto nor has a hardware time."""
    if is_pluto(radio):
        return
    try:
        source.time_ns()
    except RadioError:
        raise RadioError(
            f"{radio.radio}: a beacon needs a full-duplex radio with a hardware time, or a Pluto "
            f"opened as pluto:ip:HOST. A HackRF is half duplex. {_USE_JOIN}"
        ) from None
