"""Random readings for simulations, and the profile of the demonstration."""

from ..dsp import Real
from ..profile import Profile, Stream
from ..schemes import inputs_of

DEMO_PROFILE: Profile = Profile(
    devices=4, f=Stream("mean", (-10, 50)), g=Stream("geometric_mean", (0.5, 2))
)


def draw_readings(profile: Profile, seed: int, burst: int, device: int | None = None) -> Real:
    """Return random readings `[device, column, row]` for one burst, of all devices or of one."""
    return inputs_of(profile).draw(seed, burst, device)
