"""Decode one burst. `decode_burst` has all of the receiver's stages, in order."""

from dataclasses import dataclass

from ..frame.layout import Layout
from ..plugins import Hook
from ..results import Burst, Flag
from ..schemes.resource_grid import ReceivedGrid
from .acquire import acquire, identify_frame
from .estimate import estimate_channel
from .header import decode_header
from .noncoherent import decode_noncoherent
from .ofdm import demodulate_payload
from .pilots import analyse_pilots
from .repairs import without_dc_and_iq_imbalance, without_spurs
from .report import rejected, report
from .true_channel import Oracle, true_channel
from .windows import Window


@dataclass(frozen=True)
class Options:
    """What an experiment may change in the receiver."""

    #: A combiner to use in place of the MMSE combiner.
    combiner: Hook | None = None
    #: Whether each report gets the data's resource elements.
    keep_cells: bool = False
    #: The simulator's true channel, to be used for the data in place of the estimate.
    oracle: Oracle | None = None


def decode_burst(window: Window, layout: Layout, options: Options) -> Burst | None:
    """Decode the burst in a window of samples. Return None if the detection was a false alarm."""
    # Coarse timing and CFO from the preamble. The signature says whose burst this is.
    preamble = acquire(window, layout)
    samples = preamble.samples
    layout, signature = identify_frame(samples, layout, preamble.sync)
    if signature.error:
        return rejected(
            window, layout, preamble, preamble.sync, signature.error, signature.fit_needed
        )
    if not layout.coherent:  # A scheme such as `vote` sends no pilots.
        return decode_noncoherent(samples, window, layout, preamble, signature)

    # Fine timing, CFO and SFO, the Doppler test, and the noise, all from the pilots.
    pilots = analyse_pilots(samples, layout, preamble.sync)
    if pilots.may_have_spurs:  # These come first, because a spur looks like IQ imbalance.
        samples, pilots = without_spurs(samples, layout, pilots)
    if pilots.has_dc_or_iq_imbalance:
        samples, pilots = without_dc_and_iq_imbalance(samples, layout, pilots)

    # The paper's H and y, whitened so that the noise has unit variance on every antenna.
    channel = estimate_channel(pilots, layout)
    grid = demodulate_payload(samples, layout, pilots.sync, pilots.noise)
    header = decode_header(grid, channel, layout)
    if isinstance(header, Flag):
        return rejected(window, layout, preamble, pilots.sync, header)

    # The scheme takes over. For Q-OTAC, that is the dual MMSE combiners in schemes/dual_mmse.py.
    received = ReceivedGrid(layout, grid, channel, header, options.combiner, options.keep_cells)
    if options.oracle:
        received.channel = true_channel(options.oracle, channel, window, layout, pilots)
    output = layout.scheme.receive_grid(received)
    return report(window, layout, preamble, signature, pilots, channel, header, output)
