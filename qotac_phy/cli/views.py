"""The views of a run that several commands offer: `--plot` and `--monitor`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ..errors import RadioError

if TYPE_CHECKING:
    from ..dsp import Block
    from ..plots.monitor.view import LinkView
    from ..plugins import Choice
    from ..profile import Profile
    from ..results import Burst

Plot = Annotated[
    Path | None,
    Option(metavar="FILE", help="Plot the results and their NMSE to a .png, .pdf or .svg."),
]
Monitor = Annotated[
    int | None,
    Option(metavar="PORT", min=0, max=65535, help="Show the link live at http://127.0.0.1:PORT/."),
]


@dataclass
class Views:
    """Passes a run's bursts and samples on to the views that the user has asked for."""

    listeners: "list[Callable[[Burst], None]]" = field(default_factory=list)
    monitor: "LinkView | None" = None

    def on_burst(self, burst: "Burst") -> None:
        for listener in self.listeners:
            listener(burst)

    def on_block(self, block: "Block", found: "list[Burst]") -> None:
        if self.monitor:
            self.monitor.add_block(block, found)


@contextmanager
def open_views(
    profile: "Profile",
    title: str,
    plot: Path | None,
    port: int | None = None,
    combiner: "Choice" = None,
) -> Iterator[Views]:
    """Serve the monitor during the `with` block, and write the plot after it."""
    views, figure = Views(), None
    title = title.encode(errors="replace").decode()  # A file's name need not be valid text.
    if plot is not None:
        from ..plots.run_plot import RunPlot

        figure = RunPlot(profile, title, plot)
        views.listeners.append(figure.add)
    with ExitStack() as stack:
        if port is not None:
            from ..plots.monitor.server import serving
            from ..plots.monitor.view import LinkView

            views.monitor = LinkView(profile, title, combiner)
            views.listeners.append(views.monitor.add_burst)
            stack.enter_context(serving(views.monitor, port))
        try:
            yield views
        except RadioError:  # Like the other files, the plot keeps what came before the failure.
            if figure:
                figure.save()
            raise
    if figure:
        figure.save()
