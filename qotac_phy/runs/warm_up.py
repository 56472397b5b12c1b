"""Prepare the receiver for a live run, by decoding simulated bursts."""

from dataclasses import replace

import numpy as np

from ..channel.model import Channel
from ..metrics.synthetic import DEMO_PROFILE, draw_readings
from ..profile import Profile
from ..receiver.stream import Receiver
from ..schemes import has_combiner, inputs_of
from .simulated_chain import Devices

# With the channel in `warm_up`, this profile makes the receiver take every path up to the scheme.
_EVERY_PATH = replace(DEMO_PROFILE, devices=2)


def warm_up(profile: Profile) -> None:
    """Compile or load the kernels and fill the caches, so that a live run never waits for them."""
    for link, doppler_hz in ((profile, 0), (_EVERY_PATH, 100)):
        channel = Channel(antennas=3, dc_db=0, tone_db=0, doppler_hz=doppler_hz)
        devices = Devices(link, channel, seed=0)
        receiver = Receiver(link)
        if has_combiner(link):
            readings = draw_readings(link, 0, 0)
        else:  # A user's scheme must not get readings and antennas that the user did not choose.
            readings = np.zeros((link.devices, len(inputs_of(link).columns), 0))
        receiver.feed(devices.send(readings, 0).samples)
        receiver.finish()
