"""The mean of K vectors or models over the air, once or round after round."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..bench.config import Bench, all_devices_local
from ..bench.messages import Offer
from ..bench.states import DeviceState
from ..channel.model import Channel
from ..dsp import Boolean, Real
from ..errors import InputError, RadioError, require
from ..schemes import layout_of
from ..settings import located, require_known, require_within
from .backend import Air, Arrival, Round
from .locked import LockedAir
from .packing import link_profile, offer_of, shared_scales, unpack, warn_if_uneven
from .simulated import SimulatedAir
from .tensors import Update, updates_of

_TRIES = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Aggregate:
    #: The mean of the heard devices, in the form of one device's update.
    mean: Any
    #: Its predicted standard error.
    std: Any
    #: `[device]`, true for those in the mean.
    heard: Boolean
    scheme: str
    spreading: int
    precoding: str
    #: The air that it took, repeats of lost bursts included.
    bursts: int
    data_symbols: int
    #: Of the whole bursts back to back, and of a simulated precoder's soundings.
    air_time_s: float


def _weights(given: ArrayLike | None, devices: int) -> Real:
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
    if there.sum() < (least or wanted.sum()) or not there.any():
        missing = ", ".join(map(str, np.flatnonzero(wanted & ~there).tolist()))
        rule = f"min_devices is {least}" if least else "min_devices would allow that"
        raise RadioError(
            f"the values did not arrive from all devices: device {missing} not heard. {rule}"
        )


def _counters(offers: list[Offer], weights: Real) -> list[int]:
    shares = list(map(Fraction, weights.tolist()))
    return [
        round(sum(share * count for share, count in zip(shares, counts, strict=True)) / sum(shares))
        for counts in zip(*(offer.counters for offer in offers), strict=True)
    ]


class Link:
    """What `open_link` gives. Leaving its `with` block, or `close`, silences any radios."""

    def __init__(self, air: Air, seed: int) -> None:
        self._air, self._seed, self._rounds, self._warned = air, seed, 0, False

    @property
    def devices(self) -> list[DeviceState]:
        """A bench's devices as it sees them now. A simulated channel has none."""
        return self._air.devices if isinstance(self._air, LockedAir) else []

    def _transfer(
        self, count: int, senders: Boolean, wanted: Boolean, least: int | None
    ) -> tuple[list[Arrival], int]:
        """Send until all bursts hold the same devices. Also gives how many went out."""
        arrived: dict[int, Arrival] = {}
        pending, sent, tries = list(range(count)), 0, 0
        while pending:
            new = self._air.send(pending, senders)
            arrived, sent, tries = arrived | new, sent + len(pending), tries + 1
            heard = np.array([arrival.heard for arrival in new.values()]).reshape(-1, len(senders))
            # One fade is worth another try. A device that misses every burst is not.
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
        """One round, as `aggregate`. A remote device's entry is None.

        If all are remote, `like` shows the form of an update.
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
            self._warned = self._warned or bool(update and own[-1] and warn_if_uneven(update))
        try:
            offers = self._air.offers(own, wanted, min_devices)
            for k, offer in enumerate(offers):
                require(
                    not offer or offer.form == form.digest, f"device {k}'s update has another form"
                )
                shares[k] *= offer.weight if offer else 0
                wanted[k] &= not offer or offer.weight > 0
            _require_enough(shares > 0, wanted, min_devices)
            return self._round(updates, form, offers, shares / shares.max(), wanted, min_devices)
        finally:
            self._air.end()

    def _round(
        self,
        updates: list[Update | None],
        form: Update,
        offers: list[Offer | None],
        shares: Real,
        wanted: Boolean,
        least: int | None,
    ) -> Aggregate:
        def offers_of(devices: Boolean) -> list[Offer]:
            return [offer for offer, own in zip(offers, devices, strict=True) if offer and own]

        senders = shares > 0
        scales = shared_scales(offers_of(senders), shares[senders].tolist())
        seed = int(np.random.SeedSequence([self._seed, self._rounds]).generate_state(1)[0])
        self._rounds += 1
        profile = self._air.begin(Round(updates, form.size, scales, shares.tolist(), seed))
        arrivals, sent = self._transfer(
            -(-form.size // profile.rows_per_burst), senders, wanted, least
        )
        heard, layout = arrivals[0].heard, layout_of(profile)
        mean, std = (
            unpack(profile, form, scales, np.concatenate(rows)) / shares[heard].sum()
            for rows in zip(*((arrival.sums, arrival.stds) for arrival in arrivals), strict=True)
        )
        counters = _counters(offers_of(heard), shares[heard])
        return Aggregate(
            mean=form.like(mean, counters),
            std=form.like(std, [0] * len(counters)),
            heard=heard,
            scheme=profile.scheme,
            spreading=profile.spreading,
            precoding=profile.precoding,
            bursts=sent,
            data_symbols=sent * layout.data_symbols.size,
            air_time_s=(sent + self._air.soundings) * layout.period_samples / profile.sample_rate,
        )

    def close(self) -> None:
        self._air.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_link(
    over: Channel | Bench | None = None,
    *,
    model: str = "chain",
    scheme: str | None = None,
    spreading: int | None = None,
    precoding: str | None = None,
    seed: int = 0,
) -> Link:
    """A link for many rounds. A bench stays locked between them, and a channel fades anew."""
    require_known(model, ("chain", "ideal"), "model")
    require_within("seed", seed, 0, 2**62)
    given = {"scheme": scheme, "spreading": spreading, "precoding": precoding}
    settings: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if not isinstance(over, Bench):
        require(isinstance(over, Channel | None), "over must be a Channel or a Bench")
        return Link(SimulatedAir(over or Channel(), model, settings), seed)
    require(model == "chain", "a bench has no ideal model")
    profile = replace(over.profile, **settings)
    require(
        profile == over.profile or all_devices_local(over),
        "remote devices read their own profiles: set the scheme, spreading and precoding there",
    )
    return Link(LockedAir(replace(over, profile=link_profile(profile))), seed)


def aggregate(
    vectors: Any,
    over: Channel | Bench | None = None,
    *,
    weights: ArrayLike | None = None,
    scheme: str | None = None,
    seed: int = 0,
    model: str = "chain",
    spreading: int | None = None,
    precoding: str | None = None,
    min_devices: int | None = None,
) -> Aggregate:
    """The mean, or weighted mean, of the devices' updates over a simulated channel or a bench.

    `vectors` is `[device, ...]`, or has a mapping or a list of tensors for each device. What is
    lost or misses a device is sent again. If that keeps failing, the mean is of those that were
    heard if they are at least `min_devices`, and otherwise `RadioError` is raised.
    """
    if isinstance(over, Bench):
        updates_of(vectors)  # so that bad input touches no radio
    choices: dict[str, Any] = {"scheme": scheme, "spreading": spreading, "precoding": precoding}
    with open_link(over, model=model, seed=seed, **choices) as link:
        return link.aggregate(vectors, weights=weights, min_devices=min_devices)
