"""A Flower strategy that averages the clients' updates over the air.

The updates still reach the server over Flower's network. The server then sends them through a
simulated channel, or through a bench of radios on its own host.
"""

from collections.abc import Iterable
from copy import copy
from logging import INFO
from typing import Any

import numpy as np

try:
    from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
    from flwr.common import log
    from flwr.serverapp import Grid
    from flwr.serverapp.strategy import FedAvg, Result, Strategy
    from flwr.serverapp.strategy.strategy_utils import validate_message_reply_consistency
except ImportError as error:
    raise ImportError('Flower is not installed. Run: pip install "qotac-phy[flower]"') from error

from .bench.config import Bench
from .channel.model import Channel
from .errors import require
from .federated.aggregate import Aggregate, Link, open_link

__all__ = ["OverTheAir"]

_LINK_KEYS = ("model", "scheme", "spreading", "precoding", "seed")


def _wide(array: Any) -> Any:
    """Convert to a type in which the difference of two arrays cannot overflow."""
    return array.astype(np.result_type(array, np.float32) if array.dtype.kind == "f" else np.int64)


def _narrow(array: Any, like: Any) -> Array:
    """Convert back to the type of `like`."""
    return Array(np.asarray(array if like.dtype.kind == "f" else np.rint(array), like.dtype))


class OverTheAir(Strategy):
    """A Flower strategy that averages the clients' differences from the global model over the air.

    Parameters:
        strategy: The inner strategy, such as `FedAdam()`. It selects the clients and takes the
            optimiser's step. It sees the over-the-air mean in place of each heard client's model.
            The default is `FedAvg`.
        over: A simulated `Channel`, a `Bench`, or a link from `open_link`.
        min_devices: A round needs at least this many clients.
        options: `model`, `scheme`, `spreading`, `precoding` and `seed` go to `open_link`. All
            other keywords go to the default `FedAvg`.

    Example, inside a Flower `ServerApp`:
        strategy = OverTheAir(FedAdam(), over=Channel(antennas=2), model="ideal")
        result = strategy.start(grid=grid, initial_arrays=arrays, num_rounds=50)
    """

    def __init__(
        self,
        strategy: FedAvg | None = None,
        *,
        over: Channel | Bench | Link | None = None,
        min_devices: int = 1,
        **options: Any,
    ) -> None:
        self._choices = {key: options.pop(key) for key in _LINK_KEYS if key in options}
        require(strategy is None or not options, f"give {list(options)} to the strategy itself")
        self.strategy = strategy or FedAvg(**options)
        self._over, self._min_devices = over, min_devices
        self._link = over if isinstance(over, Link) else None
        self._global: dict[str, Any] = {}
        #: The result of the last round, and the nodes' ids in the order of its `heard`.
        self.last: Aggregate | None = None
        self.nodes: list[int] = []

    def summary(self) -> None:
        log(INFO, "\t├──> Over the air, around %s", type(self.strategy).__name__)
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._global = {key: array.numpy() for key, array in arrays.items()}
        return self.strategy.configure_train(server_round, arrays, config, grid)

    def _difference(self, reply: Message) -> dict[str, Any]:
        (record,) = reply.content.array_records.values()
        own = {key: array.numpy() for key, array in record.items()}
        shapes = ({key: x.shape for key, x in arrays.items()} for arrays in (own, self._global))
        require(
            next(shapes) == next(shapes), f"node {reply.metadata.src_node_id} has another model"
        )
        return {key: _wide(own[key]) - _wide(array) for key, array in self._global.items()}

    def _over_the_air(self, replies: list[Message]) -> Aggregate:
        if self._link is None:
            assert not isinstance(self._over, Link)
            self._link = open_link(self._over, **self._choices)
        key = self.strategy.weighted_by_key
        weights = [next(iter(reply.content.metric_records.values()))[key] for reply in replies]
        radios = len(self._link.devices) or len(replies)
        require(len(replies) <= radios, f"{len(replies)} clients for a bench of {radios} devices")
        spare = radios - len(replies)
        return self._link.aggregate(
            [*map(self._difference, replies), *[None] * spare],
            weights=np.array([*weights, *[0] * spare]),
            min_devices=self._min_devices,
        )

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        replies = sorted(replies, key=lambda reply: reply.metadata.src_node_id)
        good = [reply for reply in replies if not reply.has_error()]
        failed = [reply for reply in replies if reply.has_error()]
        if len(good) < self._min_devices:
            return self.strategy.aggregate_train(server_round, failed)
        contents = [reply.content for reply in good]
        validate_message_reply_consistency(
            contents, self.strategy.weighted_by_key, check_arrayrecord=True
        )
        self.last = result = self._over_the_air(good)
        self.nodes = [reply.metadata.src_node_id for reply in good]
        mean = ArrayRecord(
            {key: _narrow(x + result.mean[key], x) for key, x in self._global.items()}
        )
        heard = [copy(reply) for reply, own in zip(good, result.heard, strict=False) if own]
        for reply in heard:
            reply.content = RecordDict(
                {**reply.content, **dict.fromkeys(reply.content.array_records, mean)}
            )
        arrays, metrics = self.strategy.aggregate_train(server_round, heard + failed)
        if arrays is not None:  # Flower's averages turn counters into floats
            arrays = ArrayRecord(
                {key: _narrow(arrays[key].numpy(), x) for key, x in self._global.items()}
            )
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(server_round, replies)

    def start(self, *arguments: Any, **options: Any) -> Result:
        """Run all rounds, and then close a link that was opened for them."""
        try:
            return super().start(*arguments, **options)
        finally:
            self.close()

    def close(self) -> None:
        """Stop the radios. A link that was given as `over` stays open."""
        if self._link is not None and self._link is not self._over:
            self._link.close()
            self._link = None
