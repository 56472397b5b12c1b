"""Draw the two pictures of how-it-works.md: python docs/draw.py [FOLDER]

The resource grid comes from the transmitter's own code, so it shows what is really sent.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Patch
from numpy.typing import NDArray

from qotac_phy import Profile, Stream
from qotac_phy.frame.header import pack_position
from qotac_phy.frame.layout import Layout
from qotac_phy.schemes import layout_of
from qotac_phy.transmitter.grid import LEADING_SYMBOLS, burst_grid

COLOURS = {
    "empty": "#ffffff",
    "preamble": "#999999",
    "signature": "#cc79a7",
    "pilot": "#f0b432",
    "header": "#5fc4a0",
    "data": "#a8d3f0",
    "check value": "#0060a0",
}
KIND = {name: number for number, name in enumerate(COLOURS)}
PAPER, WAVEFORM = "#cfe6f7", "#eeeeee"
ZOOMED_SUBCARRIERS = 16


def used_elements(layout: Layout) -> NDArray[np.bool_]:
    """Return `[device, symbol, subcarrier]`, which is true where a device sends any power."""
    rows = layout.profile.rows_per_burst
    readings, grids = np.ones((2, rows)), []
    for device in range(layout.devices):
        data, _ = layout.scheme.transmit_grid(layout, readings, device, 1, (0,))
        grids.append(burst_grid(layout, device, data, [pack_position(layout, 0, rows)]))
    return np.abs(grids) > 0


def kinds_of_elements(layout: Layout) -> NDArray[np.int_]:
    """Return `[symbol, subcarrier]`, the part of the burst that each resource element is in."""
    kinds = np.full((LEADING_SYMBOLS + layout.symbols, len(layout.subcarriers)), KIND["data"])
    kinds[0], kinds[1] = KIND["preamble"], KIND["signature"]
    body = kinds[LEADING_SYMBOLS:]
    body[layout.pilot_symbols], body[layout.header_symbols] = KIND["pilot"], KIND["header"]
    group, subcarrier = np.divmod(layout.check_elements, len(layout.subcarriers))
    body[layout.data_symbols[0, group, 0], subcarrier] = KIND["check value"]
    return kinds


def draw_elements(axes: Axes, subcarriers: NDArray[np.int_], kinds: NDArray[np.int_]) -> None:
    """Draw `kinds[symbol, subcarrier]`, and leave a gap for the empty subcarrier at DC."""
    image = np.zeros((np.ptp(subcarriers) + 1, len(kinds)))
    image[subcarriers - subcarriers[0]] = kinds.T
    times = np.arange(len(kinds) + 1) - LEADING_SYMBOLS - 0.5
    frequencies = np.arange(subcarriers[0], subcarriers[-1] + 2) - 0.5
    colours = ListedColormap(list(COLOURS.values()))
    norm = Normalize(0, len(COLOURS) - 1)
    axes.pcolormesh(times, frequencies, image, cmap=colours, norm=norm, edgecolor="white", lw=0.3)
    axes.set(xlabel="OFDM symbol after the signature", ylabel="subcarrier")
    axes.set_xticks(np.arange(0, len(kinds) - LEADING_SYMBOLS, 2))


def example_layout() -> Layout:
    """Return the layout of the default profile with four devices."""
    stream = Stream("mean", (0, 10))
    return layout_of(Profile(devices=4, f=stream, g=stream))


def resource_grid(layout: Layout) -> Figure:
    """Draw one burst: all of it for device 0, and a part of it for all devices."""
    used, kinds = used_elements(layout), kinds_of_elements(layout)
    figure = Figure(figsize=(10, 5.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))

    draw_elements(left, layout.subcarriers, kinds * used[0])
    left.set(title="What device 0 sends", yticks=np.arange(-48, 49, 12))

    zoom = np.flatnonzero(layout.subcarriers > 0)[:ZOOMED_SUBCARRIERS]
    subcarriers, senders = layout.subcarriers[zoom], used[:, :, zoom]
    draw_elements(right, subcarriers, kinds[:, zoom] * senders.any(axis=0))
    for device, symbol, index in np.argwhere(senders & (senders.sum(axis=0) == 1)):
        place = symbol - LEADING_SYMBOLS, subcarriers[index]
        right.text(*place, str(device), ha="center", va="center_baseline", size=10)
    right.set_yticks(subcarriers[::3])
    right.set_title(f"What all four devices send, on subcarriers 1 to {ZOOMED_SUBCARRIERS}")
    patches = [Patch(fc=colour, ec="grey", label=name) for name, colour in COLOURS.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(patches), frameon=False)
    return figure


def draw_block(axes: Axes, x: float, y: float, title: str, detail: str, colour: str) -> None:
    axes.add_patch(
        FancyBboxPatch((x - 0.85, y - 0.45), 1.7, 0.9, "round,pad=0.04", fc=colour, ec="#444444")
    )
    axes.text(x, y + 0.27, title, ha="center", va="center", weight="bold", size=10.5)
    axes.text(x, y - 0.13, detail, ha="center", va="center", size=10.5)


def draw_arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    style = {"arrowstyle": "-|>", "color": "#444444", "shrinkA": 0, "shrinkB": 0, "lw": 1.3}
    axes.annotate("", end, start, arrowprops=style)


def block_diagram() -> Figure:
    """Draw the chain from the readings to the results, with the steps as the page numbers them."""
    device = [
        ("1  Pre-process", "apply φ, then\ncentre and scale", PAPER),
        ("2  Map to I and Q", r"$s_k = (x_{f,k} + j\,x_{g,k})\,/\sqrt{2}$", PAPER),
        ("3  Build the burst", "add preamble, pilots\nand header; IFFT", WAVEFORM),
    ]
    access_point = [
        ("5  Synchronise", "timing, CFO and\nSFO; then the FFT", WAVEFORM),
        ("6  Estimate", "H and the noise,\nfrom the pilots", WAVEFORM),
        ("7  Combine", r"$u_f^T y_r$  and  $u_g^T y_r$", PAPER),
        ("8  Post-process", "undo the scaling,\nthen apply ψ", PAPER),
    ]
    figure = Figure(figsize=(10, 4.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(0, 4.3))
    axes.axis("off")
    columns, top, bottom = [2.4, 4.55, 6.7, 8.85], 3.15, 1.1

    for shift in 0.16, 0.08, 0:  # The stack of frames stands for the K devices.
        corner = 1.4 + shift, top - 0.6 + shift
        axes.add_patch(FancyBboxPatch(corner, 6.2, 1.45, "round,pad=0.04", fc="white", ec="grey"))
    axes.add_patch(
        FancyBboxPatch((1.4, bottom - 0.6), 8.45, 1.45, "round,pad=0.04", fc="white", ec="grey")
    )
    axes.text(1.5, top + 0.64, "Each of the K devices", size=11)
    axes.text(1.5, bottom + 0.64, "The access point, with N antennas", size=11)

    channel = "4  Channel", "adds all K signals:\n$y = H s + w$", PAPER
    places = [(x, top) for x in columns] + [(x, bottom) for x in reversed(columns)]
    for place, block in zip(places, [*device, channel, *access_point], strict=True):
        draw_block(axes, *place, *block)
    for (x0, y0), (x1, y1) in pairwise(places):
        dx, dy = 0.89 * np.sign(x1 - x0), 0.49 * np.sign(y1 - y0)
        draw_arrow(axes, (x0 + dx, y0 + dy), (x1 - dx, y1 - dy))
    axes.text(0.55, top, "two\nreadings\n$d_{f,k}$, $d_{g,k}$", ha="center", va="center", size=11)
    axes.text(0.55, bottom, "f and g,\nwith their\nintervals", ha="center", va="center", size=11)
    draw_arrow(axes, (1.05, top), (1.51, top))
    draw_arrow(axes, (1.51, bottom), (1.05, bottom))

    labels = {PAPER: "a step of the paper", WAVEFORM: "a step that a real radio also needs"}
    patches = [Patch(fc=colour, ec="#444444", label=text) for colour, text in labels.items()]
    figure.legend(handles=patches, loc="lower center", ncols=2, frameon=False, fontsize=10.5)
    return figure


def main(folder: Path) -> None:
    block_diagram().savefig(folder / "block-diagram.png", dpi=110)
    resource_grid(example_layout()).savefig(folder / "resource-grid.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
