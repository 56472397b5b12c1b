"""Compute the mean of K vectors or model updates over the air, once or in many rounds.

In a round, each device first tells the access point the RMS and the peak of each tensor. The access
point answers with a scale for each tensor. All devices then send their scaled values at the same
time, and bursts that are lost are sent again.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from ..bench.config import Bench, all_devices_local
from ..bench.messages import Offer
from ..bench.states import DeviceState
from ..channel.model import Channel
from ..dsp import Boolean, Real
from ..errors import InputError, RadioError, require
from ..flags import SILENT
from ..plugins import Choice
from ..schemes import SchemeChoice, layout_of, scheme_name
from ..settings import located, require_known, require_within
from .backend import Arrival, Backend, Round
from .bench_backend import BenchBackend
from .error import measured_nmse_db, predicted_nmse_db
from .options import LinkOptions
from .packing import is_vote, link_profile, offer_of, shared_scales, unpack, warn_if_uneven
from .result import Aggregate
from .simulated_backend import SimulatedBackend
from .tensors import Update, updates_of
from .warning_filter import WarningFilter

log = logging.getLogger(__name__)

# A burst is sent at most this often with the same set of devices.
_TRIES = 4
# A loop that calls `aggregate` with one `Channel` gets each warning once, as it would on a link.
_FILTERS: WeakKeyDictionary[Channel, WarningFilter] = WeakKeyDictionary()


def _weights(given: ArrayLike | None, devices: int) -> Real:
    """Check the weights, and scale them so that the largest is 1."""
    try:
        weights = np.ones(devices) if given is None else np.ravel(given).astype(float)
    except (ValueError, TypeError):
        raise InputError("weights must be numbers") from None
    require(len(weights) == devices, f"weights has {len(weights)} entries for {devices} devices")
    require(
        np.isfinite(weights).all() and weights.min() >= 0 < weights.max(),
        "weights must be ≥ 0, not all 0",
    )
    return weights / weights.max()


def _require_enough(there: Boolean, wanted: Boolean, least: int | None) -> None:
    """Raise an error if fewer devices are `there` than `least`, or by default than `wanted`."""
    if there.sum() < (least or wanted.sum()) or not there.any():
        missing = ", ".join(map(str, np.flatnonzero(wanted & ~there).tolist()))
        rule = f"min_devices is {least}" if least else "Set min_devices to accept a mean without it"
        raise RadioError(
            f"the values did not arrive from all devices: device {missing} not heard. {rule}"
        )


def _mean_counters(offers: list[Offer], weights: Real) -> list[Fraction]:
    """Return the exact weighted mean of each counter."""
    shares = list(map(Fraction, weights.tolist()))
    return [
        sum(share * count for share, count in zip(shares, counts, strict=True))
        / sum(shares, Fraction())
        for counts in zip(*(offer.counters for offer in offers), strict=True)
    ]


class Link:
    """The result of `open_link`. Call `close`, or leave its `with` block, to stop any radios.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import emulated_bench, open_link
        >>> with emulated_bench("pluto", devices=2) as bench:
        ...     link = open_link(bench)
        ...     result = link.aggregate(np.random.default_rng(0).normal(size=(2, 1000)))
        ...     print([str(device.state) for device in link.devices])
        ...     link.close()
        ['locked', 'locked']
    """

    def __init__(
        self, backend: Backend, seed: int, unbiased: bool, warnings: WarningFilter
    ) -> None:
        self._backend, self._seed, self._rounds = backend, seed, 0
        self._unbiased, self._warnings = unbiased, warnings

    @property
    def devices(self) -> list[DeviceState]:
        """The current state of each device of a bench. For a simulated channel it is empty."""
        return self._backend.devices if isinstance(self._backend, BenchBackend) else []

    def _transfer(
        self, count: int, senders: Boolean, wanted: Boolean, least: int | None
    ) -> tuple[list[Arrival], int]:
        """Send `count` bursts, and repeat them until all have arrived from the same devices.

        Returns the bursts in order, and how many were sent in all.
        """
        arrived: dict[int, Arrival] = {}
        pending, sent, tries = list(range(count)), 0, 0
        while pending:
            new = self._backend.send(pending, senders)
            arrived, sent, tries = arrived | new, sent + len(pending), tries + 1
            heard = np.array([arrival.heard for arrival in new.values()]).reshape(-1, len(senders))
            # A device that missed a single burst may have been in a fade, so it gets another try.
            # One that missed all of several bursts, or any on the last try, counts as absent.
            absent = ~heard.any(axis=0) if len(heard) + tries > 2 and len(heard) else ~senders
            absent = ~heard.all(axis=0) if tries == _TRIES else absent
            if (senders & absent).any() and (least or tries == _TRIES):
                senders, tries = senders & ~absent, 0
                _require_enough(senders, wanted, least)
            pending = [
                n for n in range(count) if n not in arrived or (arrived[n].heard != senders).any()
            ]
            if pending and tries == _TRIES:
                _require_enough(senders & bool(arrived), wanted, least)
                raise RadioError(f"{len(pending)} burst(s) did not arrive in {_TRIES} tries")
        return [arrived[n] for n in range(count)], sent

    def aggregate(
        self,
        vectors: Any,
        *,
        weights: ArrayLike | None = None,
        min_devices: int | None = None,
        like: Any = None,
    ) -> Aggregate:
        """Run one round, and compute the mean of the devices' updates over the air.

        Parameters:
            vectors: One update for each device, as for the function `aggregate`. The entry is
                None for an absent device, and for a remote device, which sends its own update.
            weights: One weight for each device. A device with the weight 0 sends no data.
            min_devices: Accept the mean of the devices that were heard, if there are at least
                this many. By default, all devices must be heard.
            like: An example of an update, which sets the form of the result. It is needed only
                if all devices are remote.

        Returns:
            An `Aggregate`, with the mean, its errors and the round's report.

        Raises:
            RadioError: Too few devices were heard, or a burst was lost four times.

        Example:
            >>> import numpy as np
            >>> from qotac_phy import open_link
            >>> with open_link(model="ideal") as link:
            ...     result = link.aggregate([np.zeros(100), np.full(100, 4.0)], weights=[1, 3])
            >>> round(result.mean.mean())
            3
        """
        updates = updates_of(vectors)
        form = next(filter(None, updates), None) if like is None else Update.of(like)
        require(form and form.size, "there are no values to send; for remote devices, give like")
        assert form is not None
        shares, own = _weights(weights, len(updates)), []
        wanted = shares > 0
        if min_devices is not None:
            require_within("min_devices", min_devices, 1, int(wanted.sum()))
        for k, update in enumerate(updates):
            with located(f"device {k}"):
                own.append(offer_of(update) if update and wanted[k] else None)
        try:
            offers = self._backend.offers(own, wanted, min_devices)
            for k, offer in enumerate(offers):
                require(
                    not offer or offer.form == form.digest,
                    f"device {k}'s update has other tensor names or shapes than this host's",
                )
                shares[k] *= offer.weight if offer else 0
                wanted[k] &= not offer or offer.weight > 0
            _require_enough(shares > 0, wanted, min_devices)
            with self._warnings.applied():
                return self._round(
                    updates, form, offers, shares / shares.max(), wanted, min_devices
                )
        finally:
            self._backend.end()

    def _round(
        self,
        updates: list[Update | None],
        form: Update,
        offers: list[Offer | None],
        shares: Real,
        wanted: Boolean,
        least: int | None,
    ) -> Aggregate:
        """Send the updates of the devices whose share is above 0, and compute the mean."""
        senders, profile = shares > 0, self._backend.profile_for(len(updates), form.size)
        vote = is_vote(profile)
        if not vote:
            any(warn_if_uneven(x) for x, sends in zip(updates, senders, strict=True) if x and sends)
        elif np.ptp(shares[senders]):
            log.warning("a vote has no weights: each device with a weight above 0 has one vote")
        scales = shared_scales(offers, shares, form, profile)
        seed = int(np.random.SeedSequence([self._seed, self._rounds]).generate_state(1)[0])
        self._rounds += 1
        self._backend.begin(Round(profile, updates, form.size, scales, shares.tolist(), seed))
        arrivals, sent = self._transfer(
            -(-form.size // profile.rows_per_burst), senders, wanted, least
        )
        heard, layout = arrivals[0].heard, layout_of(profile)
        total = 1 if vote else shares[heard].sum()

        def in_own_units(rows: list[Real]) -> Real:
            return unpack(profile, form, scales.divisors, np.concatenate(rows)) / total

        mean = in_own_units([arrival.sums for arrival in arrivals])
        require(
            not np.isnan(mean).any(),
            f'the scheme {scheme_name(profile)} must return the column "f"',
        )
        std = in_own_units([arrival.stds for arrival in arrivals])
        half_width = in_own_units([arrival.half_widths for arrival in arrivals])
        # The true mean cannot exceed the mean of the devices' peaks. That is the whole interval if
        # the scheme gives none.
        peak = form.per_value(scales.divisors if vote else scales.peaks[heard].sum(axis=0) / total)
        low = np.minimum(np.fmax(mean - half_width, -peak), mean)
        high = np.maximum(np.fmin(mean + half_width, peak), mean)
        known = [update for update, own in zip(updates, heard, strict=True) if update and own]
        if len(known) == heard.sum():
            nmse_db = measured_nmse_db(mean, known, shares[heard], vote)
        else:
            nmse_db = np.nan if vote else predicted_nmse_db(mean, std, self._unbiased)
        flags = {flag.code: flag for arrival in arrivals for flag in arrival.flags}
        remote = self._backend.remote if isinstance(self._backend, BenchBackend) else False
        expected = wanted & (np.array([update is not None for update in updates]) | remote)
        if heard[expected].all():  # A device that had nothing to send is no fault.
            flags.pop(SILENT.code, None)
        self._warnings.warn_of(flags.values())
        heard_offers = [offer for offer, own in zip(offers, heard, strict=True) if offer and own]
        counters = _mean_counters(heard_offers, shares[heard])
        return Aggregate(
            mean=form.like(mean, counters),
            std=form.like(std, [Fraction()] * len(counters)),
            low=form.like(low, counters, rounding=-1),
            high=form.like(high, counters, rounding=1),
            heard=heard,
            nmse_db=nmse_db,
            flags=tuple(flags.values()),
            scheme=scheme_name(profile),
            spreading=profile.spreading,
            precoding=profile.precoding,
            bursts=sent,
            data_symbols=sent * layout.data_symbols.size,
            air_time_s=(sent + self._backend.soundings)
            * layout.period_samples
            / profile.sample_rate,
        )

    def close(self) -> None:
        """Stop any radios. The link cannot be used after this."""
        self._backend.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_link(
    over: Channel | Bench | None = None,
    *,
    model: str = "chain",
    scheme: SchemeChoice = None,
    spreading: int | None = None,
    precoding: str | None = None,
    seed: int = 0,
    combiner: Choice = None,
    precoder: Choice = None,
    unbiased: bool = False,
    link: Mapping[str, Any] | None = None,
) -> Link:
    """Open a link for many rounds of aggregation.

    A bench keeps its devices synchronised between the rounds. A simulated channel gets new fading
    in each round. Each warning is given only once for a link.

    Parameters:
        over: A simulated `Channel`, or a `Bench` of radios. The default is `Channel()`.
        model: "chain" simulates the waveforms. "ideal" simulates only the fading, the combiner
            and the noise, and is much faster. A bench has no ideal model.
        scheme, spreading, precoding, combiner, precoder, unbiased, link: They choose the link's
            algorithms and settings for all rounds, as in `aggregate`.
        seed: Selects the fading and the noise of a simulated channel, for all rounds.

    Returns:
        A `Link`, whose `aggregate` method runs one round. Use it in a `with` block.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Channel, open_link
        >>> with open_link(Channel(antennas=4), model="ideal") as link:
        ...     means = [link.aggregate(np.ones((3, 100)) * n).mean for n in (1, 2)]
        >>> [round(mean.mean()) for mean in means]
        [1, 2]
    """
    require_known(model, ("chain", "ideal"), "model")
    require_within("seed", seed, 0, 2**62)
    require(isinstance(over, Channel | Bench | None), "over must be a Channel or a Bench")
    options = LinkOptions.of(scheme, spreading, precoding, combiner, precoder, unbiased, link)
    if not isinstance(over, Bench):
        channel = over or Channel()
        warnings = _FILTERS.setdefault(channel, WarningFilter())
        return Link(SimulatedBackend(channel, model, options), seed, unbiased, warnings)
    require(model == "chain", "a bench has no ideal model")
    profile = options.applied_to(over.profile)
    require(
        replace(profile, custom_scheme=None) == replace(over.profile, custom_scheme=None)
        or all_devices_local(over),
        "remote devices read their own profiles: set the scheme and the other [link] keys there",
    )
    backend = BenchBackend(replace(over, profile=link_profile(profile)), options)
    return Link(backend, seed, unbiased, WarningFilter())


def aggregate(
    vectors: Any,
    over: Channel | Bench | None = None,
    *,
    weights: ArrayLike | None = None,
    scheme: SchemeChoice = None,
    seed: int = 0,
    model: str = "chain",
    spreading: int | None = None,
    precoding: str | None = None,
    min_devices: int | None = None,
    combiner: Choice = None,
    precoder: Choice = None,
    unbiased: bool = False,
    link: Mapping[str, Any] | None = None,
) -> Aggregate:
    """Compute the mean, or a weighted mean, of the devices' updates over the air.

    A burst that is lost, or in which a device is missing, is sent again.

    Parameters:
        vectors: An array `[device, ...]`, or one update for each device. An update is a vector, a
            mapping of tensors or a list of tensors, from NumPy or PyTorch. An absent device has
            None.
        over: A simulated `Channel`, or a `Bench` of radios. The default is `Channel()`.
        weights: One weight for each device. A device with the weight 0 sends no data.
        scheme: The name of a built-in scheme, or an instance of `Scheme`. "vote" gives the
            majority sign of the updates in place of their mean.
        spreading, precoding: The profile's keys of these names. A bench takes its defaults from
            its profile. For a simulated channel, the default spreading is the smallest one whose
            NMSE is within 3 dB of that of TDMA.
        seed: Selects the fading and the noise of a simulated channel. In a loop, give each call
            its own seed, or use `open_link`.
        model: "chain" simulates the waveforms. "ideal" simulates only the fading, the combiner
            and the noise, and is much faster.
        min_devices: Accept the mean of the devices that were heard, if there are at least this
            many. By default, all devices must be heard.
        combiner, precoder: A built-in name or a function, in place of the default.
        unbiased: The MMSE combiner shrinks the mean at a low SNR. If this is True, the combiner is
            scaled to a gain of 1, which gives a larger NMSE.
        link: Further keys of the profile's `[link]` table, such as `{"max_echo_us": 5}`.

    Returns:
        An `Aggregate`. It has the `mean`, its standard error `std`, and an interval from `low` to
        `high` that holds the true mean. Each has the form of one update. `heard` tells which
        devices are in the mean, and `apply(model)` returns the model plus the mean.

    Raises:
        RadioError: Too few devices were heard, or a burst was lost four times.

    Example:
        >>> import numpy as np
        >>> from qotac_phy import Channel, aggregate
        >>> updates = np.random.default_rng(0).normal(size=(4, 1000))
        >>> result = aggregate(updates, Channel(antennas=8), model="ideal")
        >>> true = updates.mean(axis=0)
        >>> bool(np.all((result.low <= true) & (true <= result.high)))
        True
    """
    if isinstance(over, Bench):
        updates_of(vectors)  # Refuse bad input before any radio is opened.
    choices: dict[str, Any] = {"scheme": scheme, "spreading": spreading, "precoding": precoding}
    choices |= {"combiner": combiner, "precoder": precoder, "unbiased": unbiased, "link": link}
    with open_link(over, model=model, seed=seed, **choices) as opened:
        return opened.aggregate(vectors, weights=weights, min_devices=min_devices)
