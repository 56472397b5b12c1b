"""End a run cleanly on Ctrl-C, on a closed terminal, and on the other stop signals."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ..processes import STOP_SIGNALS

# The user sends these on purpose, so a second one means "stop now". The others may come twice by
# themselves: when a terminal closes, both the shell and the kernel send SIGHUP.
_INSISTENT = (signal.SIGINT, signal.SIGTERM)


class StopEarlyError(Exception):
    """A `progress` function raises this to end a simulation with the bursts sent so far."""


class _Handler:
    """Set an event at the first signal. With `at_once`, also raise `KeyboardInterrupt`."""

    def __init__(self, at_once: bool) -> None:
        self._at_once, self.stop = at_once, threading.Event()

    def __call__(self, number: int, _: object) -> None:
        interrupts = number in _INSISTENT if self.stop.is_set() else self._at_once
        self.stop.set()
        if interrupts:
            raise KeyboardInterrupt


@contextmanager
def _handling(handler: _Handler, always: tuple[int, ...] = ()) -> Iterator[threading.Event]:
    """Install the handler for the stop signals, and for those in `always` in any case.

    Any other signal is left alone if it is ignored, as SIGHUP is under `nohup`, or if the user's
    program has its own handler. Python allows handlers only in the main thread.
    """

    def is_free(number: int) -> bool:
        current = signal.getsignal(number)
        usual = current in (signal.SIG_DFL, signal.default_int_handler)
        return usual or isinstance(current, _Handler) or number in always

    main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, handler) for n in STOP_SIGNALS if main and is_free(n)}
    try:
        yield handler.stop
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def stop_requests() -> AbstractContextManager[threading.Event]:
    """Give an event that a stop signal sets. This is the normal way for a live run to end."""
    return _handling(_Handler(at_once=False), always=_INSISTENT)


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Give an event that a stop signal sets, and raise `KeyboardInterrupt` after the block.

    The block can so finish its current step, and the caller still learns that it was cut short.
    """
    with _handling(_Handler(at_once=False)) as stop:
        yield stop
    if stop.is_set():
        raise KeyboardInterrupt


def terminate_as_interrupt() -> AbstractContextManager[threading.Event]:
    """Make every stop signal raise `KeyboardInterrupt`, so that radios and files are closed."""
    return _handling(_Handler(at_once=True))
