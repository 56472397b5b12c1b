"""The profile: the settings of a link, which the devices and the access point must share."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from datetime import date, time
from typing import Any

from .errors import InputError, RowError, require
from .settings import (
    check_types,
    from_table,
    located,
    lower_keys,
    require_known,
    require_within,
    to_table,
)
from .theory.functions import Function
from .times import on_grid

MAX_DEVICES = 128
MAX_ANTENNAS = 64
MAX_SPREADING = 64
MAX_VALUES_PER_BURST = 16384

#: In a file, the name of a user's own function or scheme begins with this prefix.
CUSTOM = "custom:"
_FORMAT = 1

# For each function: the key of its parameter, if it has one, and whether that key is required.
_PARAMETERS: dict[str, tuple[str, bool] | None] = {
    "sum": None,
    "mean": None,
    "weighted_mean": ("weights", True),
    "product": ("base", False),
    "geometric_mean": None,
    "p_norm": ("p", False),
    "polynomial": ("coefficients", True),
    "variance": None,
    "private_weighted_mean": None,
    "count_above": ("threshold", True),
    "majority": ("threshold", False),
    "histogram": ("bins", True),
    "max": ("sharpness", False),
    "min": ("sharpness", False),
    "median": ("bins", True),
}
# For each function that can be exact: the key that makes it exact.
_EXACT = dict.fromkeys(("sum", "mean"), "resolution") | dict.fromkeys(
    ("max", "min", "median"), "bins"
)
MAX_STEPS = 2**32
_PRECODINGS = ("none", "joint", "uniform_forcing", "optimal_power", "inversion")


@dataclass(frozen=True)
class Stream:
    """One function to compute, and what is known about its readings.

    The parameters are the keys of a profile's `[f]` or `[g]` table. `docs/profile.md` lists the
    functions, and gives the limits of each key.

    Parameters:
        function: The name of a built-in function, such as "mean", or a `Function` of your own.
        range: The lowest and the highest possible reading.
        weights: For "weighted_mean", one weight for each device.
        base: For "product", the base of the logarithm, which is e by default. For an exact
            stream, the base of its digits, which is 4 by default.
        p: For "p_norm", the exponent. The default is 2.
        coefficients: For "polynomial", the coefficients with the constant term first. Give one
            list, or one list for each device.
        threshold: For "count_above" and "majority", the value that a reading must exceed.
            "majority" takes 0 by default.
        bins: The number of equal bins of a "histogram" or a "median". It also makes "max" and
            "min" exact.
        sharpness: For "max" and "min" without `bins`, the steepness of the exponential that
            approximates them. The default is 6.
        mean, std: The mean and the standard deviation of the readings, if you know them.
        phi_mean, phi_std: The same for the pre-processed readings φ(d). They take precedence
            over `mean` and `std`.
        correlation: The correlation of φ(d) between any two devices.
        resolution: Makes a "sum" or a "mean" exact, for readings rounded to multiples of this.

    Raises:
        InputError: If a value is out of its limits, or does not apply to the function.

    Example:
        >>> from qotac_phy import Stream
        >>> temperature = Stream("mean", (-10, 50), mean=20, std=5)
        >>> temperature.name, temperature.exact
        ('mean', False)
        >>> Stream("sum", (0, 100), resolution=0.01).exact
        True
    """

    function: str | Function
    range: tuple[float, float]
    _: KW_ONLY
    weights: tuple[float, ...] | None = None
    base: float | None = None
    p: float | None = None
    coefficients: tuple[float | tuple[float, ...], ...] | None = None
    threshold: float | None = None
    bins: int | None = None
    sharpness: float | None = None
    mean: float | None = None
    std: float | None = None
    phi_mean: float | None = None
    phi_std: float | None = None
    correlation: float = 0.0
    resolution: float | None = None

    def __post_init__(self) -> None:
        check_types(self, skip={"function", "_"})
        if not isinstance(self.function, Function):
            name = str(self.function).strip().lower()
            require(
                not name.startswith(CUSTOM),
                f"function {self.function!r:.60} is a user's own Python code, so its Profile "
                "must be passed from Python",
            )
            require_known(name, _PARAMETERS, "function")
            object.__setattr__(self, "function", name)
        low, high = self.range
        require(low < high, f"range must run from low to high, not [{low:g}, {high:g}]")
        if self.function in ("product", "geometric_mean"):
            require(low > 0, f"range must lie above 0 for {self.function}, which takes logarithms")
        self._check_parameters()
        self._check_prior()

    @property
    def name(self) -> str:
        """The name of the function. A user's own function is called `custom:NAME`."""
        function = self.function
        return CUSTOM + function.name if isinstance(function, Function) else function

    @property
    def exact(self) -> bool:
        """True if the readings are sent as digits with a checksum, which gives exact results."""
        return self.name in _EXACT and getattr(self, _EXACT[self.name]) is not None

    def _check_exact(self) -> None:
        prior = self.mean is None and self.phi_mean is None and not self.correlation
        require(prior, "an exact result takes no mean, std or correlation")
        require(
            self.base is None or self.base in range(2, 257),
            "base must be a whole number from 2 to 256",
        )
        if self.resolution is not None:
            require_within("resolution", self.resolution, 1e-100, 1e100)
            low, high = (end / self.resolution for end in self.range)
            require(
                max(-low, high) <= 2**45,
                "the range must lie within 2^45 steps of the resolution from 0",
            )
            steps = round(high) - round(low)
            require_within("the range divided by the resolution", steps, 1, MAX_STEPS)

    def _check_parameters(self) -> None:
        own, needed = _PARAMETERS.get(self.name) or ("", False)
        allowed = {_EXACT[self.name], "base"} if self.exact else {own}
        keys = {"resolution", *(entry[0] for entry in _PARAMETERS.values() if entry)}
        for key in sorted(keys - allowed):
            require(getattr(self, key) is None, f"{key} does not apply to {self.name}")
        require(not needed or getattr(self, own) not in (None, ()), f"{self.name} needs {own}")
        if self.weights is not None:
            require(
                min(self.weights) >= 0 < max(self.weights),
                "weights must be 0 or more, and at least one must be above 0",
            )
        if self.exact:
            self._check_exact()
        if self.base is not None:
            require(self.base > 0 and self.base != 1, "base must be above 0 and not 1")
        if self.threshold is not None or self.name == "majority":
            inside = self.range[0] <= (self.threshold or 0) < self.range[1]
            require(inside, "threshold must lie inside the range")
        for key, low, high in (("p", 0.01, 100), ("bins", 2, 64), ("sharpness", 0.1, 100)):
            if getattr(self, key) is not None:
                require_within(key, getattr(self, key), low, high)

    def _check_prior(self) -> None:
        low, high = self.range
        require_within("correlation", self.correlation, 0, 0.9999)
        require((self.mean is None) == (self.std is None), "give both mean and std, or neither")
        require(
            (self.phi_mean is None) == (self.phi_std is None),
            "give both phi_mean and phi_std, or neither",
        )
        if self.mean is not None and self.std is not None:
            require(low < self.mean < high, "mean must lie inside the range")
            widest = ((self.mean - low) * (high - self.mean)) ** 0.5
            require(0 < self.std <= widest, f"std must be above 0 and at most {widest:g} here")
        if self.phi_std is not None:
            require(self.phi_std > 0, "phi_std must be above 0")


@dataclass(frozen=True, eq=False)
class CustomScheme:
    """Holds the instance of a user's `Scheme` inside a profile. Each holder equals only itself."""

    instance: Any


@dataclass(frozen=True, kw_only=True)
class Profile:
    """The settings of a link, which the devices and the access point must share.

    Apart from `f` and `g`, the parameters are the keys of the `[link]` table of a profile's file.
    `docs/profile.md` gives their limits. A profile cannot be changed, so use
    `dataclasses.replace` to make a variant of it.

    Parameters:
        devices: The number of devices K.
        f: The function that is sent on I.
        g: The function that is sent on Q. Without it, f uses both I and Q.
        sample_rate: The sample rate in Hz.
        center_frequency: The carrier frequency in Hz.
        downlink_frequency: The carrier frequency of the access point's beacon in Hz. It is needed
            only if the devices follow a beacon.
        values_per_burst: The number of pairs (f, g) in a full burst.
        scheme: The name of a built-in scheme, or `custom:NAME` for one of your own.
        spreading: How many times each value is sent, so that K may exceed the number of antennas.
        precoding: "none", "joint", "uniform_forcing", "optimal_power" or "inversion".
        inversion_cutoff: With "inversion", a device stays silent if its power gain is below this
            fraction of the mean power gain.
        power_split: The fraction of the power that carries f.
        data_power: In the `icc` scheme, the fraction of the power that carries the data.
        autoscale: If true, each device scales the values of each burst to full power, and sends
            its gain in the header.
        max_delay_us: How early or late a device may be, in microseconds.
        max_echo_us: The longest multipath delay, in microseconds.
        start: The time of row 0, as text such as "2026-03-01 12:00" or as a number.
        interval: The time between two rows. It is in seconds, unless `start` is a number. Then
            it has the unit of that number.
        custom_scheme: The code of a `custom:NAME` scheme. Do not set it yourself, because the
            argument `scheme=` of `simulate` and the other functions does that. It is never
            written to a file or read from one.

    Raises:
        InputError: If a value is out of its limits, or two settings do not go together.

    Example:
        >>> from dataclasses import replace
        >>> from qotac_phy import Profile, Stream
        >>> profile = Profile(devices=4, f=Stream("mean", (-10, 50)), g=Stream("sum", (0, 1)))
        >>> [stream.name for stream in profile.streams], profile.rows_per_burst
        (['mean', 'sum'], 960)
        >>> only_f = replace(profile, g=None)
        >>> [stream.name for stream in only_f.rails], only_f.rows_per_burst
        (['mean', 'mean'], 1920)
        >>> profile.exact, profile.precoded
        (False, False)
    """

    devices: int
    f: Stream
    g: Stream | None = None
    sample_rate: float = 2e6
    center_frequency: float = 2.45e9
    downlink_frequency: float | None = None
    values_per_burst: int = 960
    scheme: str = "qotac"
    spreading: int = 1
    precoding: str = "none"
    inversion_cutoff: float = 0.1
    power_split: float = 0.5
    data_power: float = 0.9
    autoscale: bool = False
    max_delay_us: float = 2.0
    max_echo_us: float = 1.5
    start: str | float | None = None
    interval: float | None = None
    custom_scheme: CustomScheme | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        for name, stream in zip("fg", self.streams, strict=False):
            require(isinstance(stream, Stream), f"{name} must be a Stream")
        with located("[link]", " "):
            self._check_link()
        for name, stream in zip("fg", self.streams, strict=False):
            with located(f"[{name}]", " "):
                self._check_per_device(stream)
        self._check_pairing()

    def __hash__(self) -> int:
        # Every burst looks up its profile in several caches. Hashing few fields keeps that fast.
        return hash((self.devices, self.values_per_burst, self.f.range))

    @property
    def streams(self) -> tuple[Stream, ...]:
        """The streams `(f, g)`, or `(f,)` if there is no g."""
        return (self.f,) if self.g is None else (self.f, self.g)

    @property
    def rails(self) -> tuple[Stream, Stream]:
        """The stream on I and the stream on Q. Without a g, both are f."""
        return self.f, self.g or self.f

    @property
    def rows_per_burst(self) -> int:
        """The rows of readings in a full burst: `values_per_burst`, or twice that without a g."""
        return self.values_per_burst * (2 if self.g is None else 1)

    @property
    def exact(self) -> bool:
        """True if at least one stream is exact."""
        return self.f.exact or (self.g is not None and self.g.exact)

    @property
    def precoded(self) -> bool:
        """True if the access point feeds precoding weights back to the devices."""
        return self.precoding != "none"

    def _check_link(self) -> None:
        if isinstance(self.start, date | time):  # TOML gives these for a time without quotes.
            object.__setattr__(self, "start", self.start.isoformat())
        check_types(self, skip={"f", "g", "custom_scheme"})
        self._check_times()
        object.__setattr__(self, "precoding", self.precoding.strip().lower())
        require_known(self.precoding, _PRECODINGS, "precoding")
        for key, low, high in (
            ("devices", 1, MAX_DEVICES),
            ("sample_rate", 1e3, 1e9),
            ("center_frequency", 1, 1e12),
            ("values_per_burst", 1, MAX_VALUES_PER_BURST),
            ("spreading", 1, MAX_SPREADING),
            ("inversion_cutoff", 0, 1),
            ("power_split", 0.01, 0.99),
            ("data_power", 0.01, 0.999),
            ("max_delay_us", 0, 1e6),
            ("max_echo_us", 0, 1e6),
        ):
            require_within(key, getattr(self, key), low, high)
        if self.downlink_frequency is not None:
            require_within("downlink_frequency", self.downlink_frequency, 1, 1e12)
        self._check_scheme()
        require(
            not self.precoded or self.spreading == 1,
            "spreading and precoding are alternatives: set one of them",
        )

    def _check_scheme(self) -> None:
        # Only the schemes know which keys apply to them. They import this module, so the import
        # has to wait until a profile is made.
        from .schemes import check_scheme_keys

        if not self.scheme.startswith(CUSTOM):
            object.__setattr__(self, "scheme", self.scheme.strip().lower())
        if self.custom_scheme and self.scheme != CUSTOM + self.custom_scheme.instance.name:
            # `dataclasses.replace` has chosen another scheme, so the old code is not needed.
            object.__setattr__(self, "custom_scheme", None)
        check_scheme_keys(self)

    def _check_times(self) -> None:
        require(
            (self.start is None) == (self.interval is None),
            "give both start and interval, or neither",
        )
        if self.start is not None and self.interval is not None:
            require_within("interval", self.interval, 1e-6, 1e15)
            try:
                on_grid(self.start, self.interval, 0)
            except RowError:
                raise InputError(
                    'start must be a number, or a time such as "2026-03-01 12:00"'
                ) from None

    def _check_per_device(self, stream: Stream) -> None:
        if stream.weights is not None:
            count = len(stream.weights)
            require(
                count == self.devices, f"weights has {count} entries for {self.devices} devices"
            )
        rows = [isinstance(row, tuple) and len(row) > 0 for row in stream.coefficients or ()]
        if any(rows) or () in (stream.coefficients or ()):
            require(
                all(rows) and len(rows) == self.devices,
                f"coefficients must be one list, or one list for each of {self.devices} devices",
            )

    def _check_pairing(self) -> None:
        f, g = self.rails
        require(self.g or self.power_split == 0.5, "[link] power_split needs a [g]")
        require(f.name != "variance", '[f] variance goes on g, with "mean" on f')
        require(g.name != "private_weighted_mean", "private_weighted_mean goes on [f], with a [g]")
        paired = g.name == "variance" or f.name == "private_weighted_mean"
        require(
            not (paired and self.exact), "a variance or a private weighted mean cannot be exact"
        )
        if g.name == "variance":
            require(
                f.name == "mean" and f.range == g.range,
                '[g] variance needs "mean" on f, with the same range',
            )
        if f.name == "private_weighted_mean":
            require(
                g.name == "sum" and g.range[0] > 0,
                '[f] private_weighted_mean needs "sum" on g, with the weights\' range above 0',
            )


def profile_from_tables(document: Mapping[str, Any]) -> Profile:
    """Return the profile in a parsed TOML or JSON document with the tables `link`, `f` and `g`."""
    tables = lower_keys(document)
    version = tables.pop("format", _FORMAT)
    require(version == _FORMAT, f"profile format {version!r:.20} needs a newer qotac-phy")
    for name in tables:
        require_known(name, ("link", "f", "g"), "table")
    streams: dict[str, Stream | None] = {}
    for name in ("link", "f", "g"):
        if name == "g" and name not in tables:
            streams[name] = None
            continue
        if not isinstance(tables.get(name), Mapping):
            raise InputError(f"needs a [{name}] table")
        if name != "link":
            with located(f"[{name}]", " "):
                streams[name] = from_table(Stream, tables[name])
    try:
        return from_table(Profile, tables["link"], custom_scheme=None, **streams)
    except InputError as error:
        raise InputError(error if str(error).startswith("[") else f"[link] {error}") from None


def profile_to_tables(profile: Profile) -> dict[str, dict[str, Any]]:
    """Return the tables that `profile_from_tables` reads. Keys at their defaults are left out."""
    always = ("devices", "sample_rate", "center_frequency", "values_per_burst")
    link = {key: getattr(profile, key) for key in always} | to_table(profile)
    link.pop("custom_scheme", None)
    streams = {name: link.pop(name) for name in "fg" if name in link}
    return {"link": link} | {
        name: to_table(stream) | {"function": stream.name} for name, stream in streams.items()
    }
