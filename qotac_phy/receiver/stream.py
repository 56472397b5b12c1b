"""The receiver as users see it: feed it samples in chunks of any size, and get bursts."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..dsp import Block, Numbers
from ..errors import require
from ..frame.codec import codec_of
from ..frame.header import burst_modulus
from ..host import keep_freed_memory
from ..plugins import Choice, combiner_of
from ..profile import MAX_ANTENNAS, Profile
from ..results import Burst, Results, output_of
from ..schemes import SchemeChoice, has_combiner, layout_of, require_combiner, with_scheme
from ..schemes.calls import require_same_columns
from ..times import on_grid
from .causes.explain import name_true_cause
from .decode import Options, decode_burst
from .windows import Window, WindowCutter

# With fewer antennas, most of the time goes to Python code, and threads only wait for each other.
_ANTENNAS_FOR_THREADS = 12


class Receiver:
    """Finds and decodes the bursts of one profile in a stream of samples.

    The results do not depend on how the stream is divided into chunks.

    Parameters:
        profile: The link's settings, which must be those that the devices use.
        scheme: The name of a built-in scheme or an instance of `Scheme`, in place of the
            profile's scheme.
        combiner: The name of a built-in combiner, or a function. The default is MMSE.
        keep_cells: If true, each report's `cells` holds y and H for the data's resource elements.

    Attributes:
        profile: The profile in use, which includes the choice of `scheme`.

    Example:
        Adding the samples of two devices is a channel with a gain of 1 and no noise.

        >>> from qotac_phy import Profile, Receiver, Stream, Transmitter
        >>> profile = Profile(devices=2, f=Stream("mean", (0, 40)))
        >>> samples = Transmitter(profile, 0).burst([10]) + Transmitter(profile, 1).burst([30])
        >>> receiver = Receiver(profile)
        >>> (burst,) = receiver.feed(samples) + receiver.finish()
        >>> round(burst.results.f[0])
        20
    """

    def __init__(
        self,
        profile: Profile,
        *,
        scheme: SchemeChoice = None,
        combiner: Choice = None,
        keep_cells: bool = False,
    ) -> None:
        self.profile = with_scheme(profile, scheme)
        self._decoder = StreamDecoder(self.profile, Options(combiner_of(combiner), keep_cells))

    def feed(self, samples: ArrayLike, position: int | None = None) -> list[Burst]:
        """Take the next chunk of samples, which may have any length.

        Parameters:
            samples: `[antenna, time]`, or `[time]` from one antenna. NaN and infinity count as
                lost samples.
            position: The position of the first sample in the stream. Give it to mark lost
                samples. By default, the chunk follows directly on the previous one.

        Returns:
            A report on each burst that this chunk completes. The receiver needs some samples
            after the end of a burst, so a report may come only with a later chunk.

        Example:
            >>> import numpy as np
            >>> from qotac_phy import Profile, Receiver, Stream, Transmitter
            >>> profile = Profile(devices=1, f=Stream("mean", (0, 40)))
            >>> samples = np.pad(Transmitter(profile, 0).burst([10]), (0, 3000))
            >>> receiver = Receiver(profile)
            >>> [len(receiver.feed(chunk)) for chunk in (samples[:1000], samples[1000:])]
            [0, 1]
        """
        return self._decoder.feed(samples, position)

    def finish(self) -> list[Burst]:
        """End the stream. Call this after the last chunk, or the last burst may be missing.

        Returns:
            The reports on the bursts that were still waiting for more samples.

        Example:
            >>> from qotac_phy import Profile, Receiver, Stream, Transmitter
            >>> profile = Profile(devices=1, f=Stream("mean", (0, 40)))
            >>> receiver = Receiver(profile)
            >>> receiver.feed(Transmitter(profile, 0).burst([10]))
            []
            >>> len(receiver.finish())
            1
        """
        return self._decoder.finish()


class StreamDecoder:
    """The work behind `Receiver`, with the further options that the package's own runs need."""

    def __init__(self, profile: Profile, options: Options) -> None:
        self.profile, self._options = profile, options
        self._layout = layout_of(profile)
        codec_of(profile)  # A profile whose functions cannot be used fails here, and not later.
        if options.combiner is not None or options.keep_cells:
            require_combiner(profile, "keep_cells" if options.keep_cells else "a combiner")
        self._linear = has_combiner(profile)
        self._first_output: dict[str, Numbers] | None = None
        self._cutter = WindowCutter(self._layout)
        self._antennas: int | None = None
        self._position = 0
        self._last_number = self._wraps = 0
        keep_freed_memory()

    def feed(self, samples: ArrayLike, position: int | None = None) -> list[Burst]:
        """See `Receiver.feed`."""
        return self._numbered(map(self._decode, self._cut(samples, position)))

    def finish(self) -> list[Burst]:
        """See `Receiver.finish`."""
        return self._numbered(map(self._decode, self._cutter.finish()))

    def decode_blocks(self, blocks: Iterable[Block], threads: int = 1) -> Iterator[list[Burst]]:
        """Yield a whole stream's bursts in order. The number of threads changes no result."""
        pending: deque[Future[Burst | None]] = deque()
        with ThreadPoolExecutor(threads, "qotac-decode") as pool:
            for block in blocks:
                if threads == 1 or len(block.samples) < _ANTENNAS_FOR_THREADS:
                    yield self.feed(block.samples, block.position)
                    continue
                for window in self._cut(block.samples, block.position):
                    pending.append(pool.submit(self._decode, window))
                    if len(pending) > 2 * threads:
                        yield self._numbered([pending.popleft().result()])
            yield self._numbered(future.result() for future in pending) + self.finish()

    def _cut(self, samples: ArrayLike, position: int | None) -> Iterator[Window]:
        with np.errstate(over="ignore"):
            chunk = np.atleast_2d(np.asarray(samples, np.complex64))
        require(
            chunk.ndim == 2 and 1 <= len(chunk) <= MAX_ANTENNAS,
            f"samples must be [antenna, time] with 1 to {MAX_ANTENNAS} antennas, not {chunk.shape}",
        )
        self._antennas = self._antennas or len(chunk)
        require(len(chunk) == self._antennas, f"{len(chunk)} antennas after {self._antennas}")
        block = Block(chunk, self._position if position is None else position)
        self._position = block.end
        return self._cutter.feed(block)

    def _decode(self, window: Window) -> Burst | None:
        burst = decode_burst(window, self._layout, self._options)
        if burst is None or not burst.flags:
            return burst
        return name_true_cause(burst, window, self._layout)

    def _numbered(self, bursts: Iterable[Burst | None]) -> list[Burst]:
        found = [self._with_times(self._unwrapped(burst)) for burst in bursts if burst is not None]
        if not self._linear:
            for burst in found:
                self._check_columns(burst.results)
        return found

    def _check_columns(self, rows: Results) -> None:
        """Refuse a scheme whose columns change from burst to burst."""
        if (output := output_of(rows)) is not None:
            self._first_output = self._first_output or output
            require_same_columns(self._layout.scheme, self._first_output, output)

    def _with_times(self, burst: Burst) -> Burst:
        """Give the rows their times, if the profile has a start and an interval."""
        start, interval, rows = self.profile.start, self.profile.interval, burst.results
        if start is None or interval is None or not len(rows):
            return burst
        times = on_grid(start, interval, rows.index).labels()
        return replace(burst, results=replace(rows, time=times))

    def _unwrapped(self, burst: Burst) -> Burst:
        """Keep counting the bursts after the number in the header has wrapped around to 0."""
        if burst.number is None or not len(burst.results):
            return burst
        modulus = burst_modulus(self._layout)
        self._wraps += self._last_number - burst.number > 0.9 * modulus
        self._last_number = burst.number
        if not self._wraps:
            return burst
        extra, rows = self._wraps * modulus, burst.results
        index = rows.index + extra * self.profile.rows_per_burst
        rows = replace(rows, index=index, burst=rows.burst + extra)
        return replace(burst, number=burst.number + extra, results=rows)
