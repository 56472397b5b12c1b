"""Give each warning once, although its cause comes back in every round."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..results import Flag

log = logging.getLogger(__name__)


class WarningFilter(logging.Filter):
    """Remembers the warnings that were given, and drops their repeats.

    Two warnings count as the same if they come from the same text with other arguments.
    """

    def __init__(self) -> None:
        super().__init__()
        self._given: set[object] = set()

    def _is_new(self, key: object) -> bool:
        new = key not in self._given
        self._given.add(key)
        return new

    def filter(self, record: logging.LogRecord) -> bool:
        return record.levelno != logging.WARNING or self._is_new(str(record.msg))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Apply this filter to the package's loggers, for the time of a `with` block."""
        names = [x for x in list(logging.root.manager.loggerDict) if x.startswith("qotac_phy.")]
        loggers = [logging.getLogger(name) for name in names if name != __name__]
        for logger in loggers:
            logger.addFilter(self)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(self)

    def warn_of(self, flags: Iterable[Flag]) -> None:
        """Give a warning for each flag that no earlier round has had."""
        for flag in flags:
            if self._is_new(flag.code):
                log.warning(
                    "a burst of this round has the flag %s: %s. Later rounds report this flag "
                    "only in their result",
                    flag.code,
                    flag.message,
                )
