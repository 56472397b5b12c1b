"""The backend for a bench. A thread keeps the devices synchronised between the rounds."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

from ..bench.config import REMOTE, Bench
from ..bench.device_pool import DevicePool
from ..bench.messages import Offer, Terms
from ..bench.retransmission import RoundQueue
from ..bench.session import Session
from ..bench.states import DeviceState
from ..dsp import Boolean
from ..errors import RadioError, require
from ..profile import Profile
from ..runs.warm_up import warm_up
from .backend import Arrival, Round
from .options import LinkOptions
from .packing import pack

T = TypeVar("T")


class BenchBackend:
    """Carries rounds over real or emulated radios. See `Backend` for the methods.

    Only the background thread uses the bench. Other threads pass it functions, which it calls
    between two blocks of samples.
    """

    soundings = 0

    def __init__(self, bench: Bench, options: LinkOptions) -> None:
        self._bench, self._burst_queue = bench, RoundQueue(bench.profile)
        #: `[device]`, true for the devices on other hosts.
        self.remote = np.array([device.radio == REMOTE for device in bench.devices])
        self._steps: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        self._stop, self._failure = threading.Event(), Future[None]()
        # The devices for which an earlier wait timed out. They count again once they are locked.
        self._given_up = np.zeros(len(self.remote), bool)
        self._offers: list[Offer | None] = []
        self._range_used = 1.0
        warm_up(bench.profile)
        with ExitStack() as stack:
            nothing = [None if far else np.zeros((1, 0)) for far in self.remote]
            self._pool = stack.enter_context(closing(DevicePool(bench, nothing)))
            self._session = stack.enter_context(
                Session(
                    bench, self._pool, self._burst_queue, None, options.combiner, options.precoder
                )
            )
            self._thread = threading.Thread(
                target=self._run, args=(stack.pop_all(),), name="qotac-link", daemon=True
            )
        self._thread.start()

    @property
    def devices(self) -> list[DeviceState]:
        return [controller.public_state for controller in self._pool.controllers]

    def _run(self, stack: ExitStack) -> None:
        try:
            with stack:
                while not self._stop.is_set():
                    self._session.step()
                    with suppress(Empty):
                        step, done = self._steps.get_nowait()
                        done.set_result(step())
            self._failure.set_exception(RadioError("the link is closed"))
        except Exception as error:
            self._failure.set_exception(error)

    def _between_blocks(self, step: Callable[[], T]) -> T:
        """Call `step` in the background thread, and return its result."""
        done: Future[T] = Future()
        self._steps.put((step, done))
        while not done.done():
            if self._failure.done():
                self._failure.result()
            with suppress(TimeoutError):
                done.result(0.1)
        return done.result()

    def _wait(self, ready: Callable[[], bool], patient: Callable[[], bool] = bool) -> None:
        """Wait until `ready()`, for at most `wait_s` after `patient()` was last true."""
        since = self._session.position, time.monotonic()
        while not self._between_blocks(ready):
            if patient():
                since = self._session.position, time.monotonic()
            if self._session.waited_since(*since):
                return

    def _locked(self) -> Boolean:
        return np.array([controller.locked for controller in self._pool.controllers])

    def profile_for(self, devices: int, size: int) -> Profile:
        return self._bench.profile

    def offers(
        self, own: list[Offer | None], wanted: Boolean, least: int | None
    ) -> list[Offer | None]:
        controllers = self._pool.controllers
        require(
            len(own) == len(controllers),
            f"{len(own)} vectors for a bench of {len(controllers)} devices",
        )
        for k in np.flatnonzero(self.remote).tolist():
            require(
                own[k] is None, f"device {k} is remote and sends its own update: give None for it"
            )
        expected = wanted & (self.remote | [offer is not None for offer in own])

        def current() -> list[Offer | None]:
            return [
                (m.offer or offer) if m.locked else None
                for m, offer in zip(controllers, own, strict=True)
            ]

        def ready() -> bool:
            there = expected & [offer is not None for offer in current()]
            self._given_up &= ~self._locked()
            enough = least is not None and there.sum() >= least
            return bool((there | ~expected | (self._given_up & enough)).all())

        # Without `least`, wait without a time limit for a device that is locked but still training.
        self._wait(ready, lambda: least is None and bool(self._locked()[expected].all()))
        self._given_up |= expected & ~self._locked()
        self._offers = self._between_blocks(current)
        return self._offers

    def begin(self, this: Round) -> None:
        self._range_used = this.scales.row_peak / this.profile.f.range[1]
        rows = {
            k: pack(this.profile, update, this.scales.divisors, factor, (this.seed, k))[None]
            for k, (update, factor) in enumerate(zip(this.updates, this.factors, strict=True))
            if update and factor
        }

        def hand_out() -> None:
            self._burst_queue.rows = this.size
            for k, own in rows.items():
                self._pool.load(k, own)
            for controller, factor in zip(self._pool.controllers, this.factors, strict=True):
                if controller.offer and factor:
                    controller.terms = Terms(controller.offer.serial, this.scales.divisors, factor)

        self._between_blocks(hand_out)

    def send(self, bursts: list[int], devices: Boolean) -> dict[int, Arrival]:
        self._wait(lambda: bool((self._locked() | self._given_up)[devices].all()))
        self._given_up |= devices & ~self._locked()
        self._between_blocks(
            lambda: self._burst_queue.enqueue(bursts, set(np.flatnonzero(devices).tolist()))
        )
        self._wait(lambda: self._burst_queue.done, lambda: bool(self._locked()[devices].any()))
        return {
            n: Arrival.of(burst, devices & self._locked(), self._range_used)
            for n, burst in self._between_blocks(self._burst_queue.collect).items()
        }

    def end(self) -> None:
        def release() -> None:
            self._burst_queue.collect()
            for controller, offer in zip(self._pool.controllers, self._offers, strict=False):
                if offer is not None and controller.offer is offer:
                    controller.request.taken, controller.offer = offer.serial, None

        if not self._failure.done():
            self._between_blocks(release)
            self._between_blocks(bool)  # Wait one more block, so that the message is sent.

    def close(self) -> None:
        """Return once the radios have stopped transmitting."""
        self._stop.set()
        self._thread.join()
