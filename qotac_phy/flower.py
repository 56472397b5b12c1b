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
    from flwr.serverapp import strategy as strategies
    from flwr.serverapp.strategy import FedAvg, Result, Strategy
    from flwr.serverapp.strategy.strategy_utils import validate_message_reply_consistency
except ImportError as error:
    raise ImportError('Flower is not installed. Run: pip install "qotac-phy[flower]"') from error

from .bench.config import Bench
from .channel.model import Channel
from .errors import require
from .federated.aggregate import Link, open_link
from .federated.result import Aggregate, variance_keys
from .federated.tensors import Update

__all__ = ["OverTheAir"]

_LINK_KEYS = ["model", "scheme", "spreading", "precoding", "seed"]
_LINK_KEYS += ["combiner", "precoder", "unbiased", "link"]
# Flower's strategies that derive from FedAvg, but do not work on the mean of the clients' models.
_NEED_EACH_UPDATE = (
    strategies.Bulyan,
    strategies.FedMedian,
    strategies.FedTrimmedAvg,
    strategies.FedXgbBagging,
    strategies.FedXgbCyclic,
    strategies.MultiKrum,
    strategies.QFedAvg,
)


def _check_strategy(strategy: object) -> None:
    """Refuse an inner strategy that cannot work if the server only gets the mean."""
    name = type(strategy).__name__
    require(
        not isinstance(strategy, _NEED_EACH_UPDATE),
        f"{name} needs each client's own update, but over the air the server gets only their mean",
    )
    require(
        not name.startswith("DifferentialPrivacy"),
        f"{name} must clip each client's own update, but inside OverTheAir it gets only their "
        f"mean. Put it on the outside: {name}(OverTheAir(...), ...)",
    )
    require(
        isinstance(strategy, FedAvg),
        "the inner strategy must be an instance of flwr.serverapp.strategy.FedAvg or of a "
        f"subclass, such as FedAdam(), and not {strategy!r:.60}",
    )


def _metrics_of(result: Aggregate) -> dict[str, Any]:
    """Return a round's figures for Flower's metrics, which can only hold numbers."""
    return {
        "qotac_nmse_db": result.nmse_db,
        "qotac_air_time_s": result.air_time_s,
        "qotac_devices_heard": int(result.heard.sum()),
        "qotac_flags": len(result.flags),
    } | {f"qotac_flag_{flag.code}": 1 for flag in result.flags}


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
            The default is `FedAvg`. One that needs each client's own update is refused.
        over: A simulated `Channel`, a `Bench`, or a link from `open_link`.
        min_devices: A round needs at least this many clients.
        step: The factor on the mean. A vote needs it, as the step size of signSGD.
        options: The keywords of `open_link`, such as `model`, `scheme` and `unbiased`, go to that
            function. All other keywords go to the default `FedAvg`.

    Attributes:
        last: The `Aggregate` of the last round, or None before the first round.
        nodes: The ids of the nodes that replied in the last round, in the order of `last.heard`.

    Example:
        This defines a server app, which Flower starts with `flwr run`.

        >>> import numpy as np
        >>> from flwr.app import ArrayRecord
        >>> from flwr.serverapp import ServerApp
        >>> from flwr.serverapp.strategy import FedAdam
        >>> from qotac_phy import Channel
        >>> from qotac_phy.flower import OverTheAir
        >>> strategy = OverTheAir(FedAdam(), over=Channel(antennas=2), model="ideal")
        >>> app = ServerApp()
        >>> @app.main()
        ... def main(grid, context):
        ...     strategy.start(grid, ArrayRecord([np.zeros(100)]), num_rounds=50)
        ...     print(strategy.last.nmse_db)
    """

    def __init__(
        self,
        strategy: FedAvg | None = None,
        *,
        over: Channel | Bench | Link | None = None,
        min_devices: int = 1,
        step: float | None = None,
        **options: Any,
    ) -> None:
        self._choices = {key: options.pop(key) for key in _LINK_KEYS if key in options}
        require(strategy is None or not options, f"give {list(options)} to the strategy itself")
        self.strategy = strategy or FedAvg(**options)
        _check_strategy(self.strategy)
        scheme = self._choices.get("scheme")
        require(
            step is not None or getattr(scheme, "name", scheme) != "vote",
            "a vote gives only signs, so it needs a step size, such as step=0.01",
        )
        self._step = 1.0 if step is None else step
        self._over, self._min_devices = over, min_devices
        self._link = over if isinstance(over, Link) else None
        self._global: dict[str, Any] = {}
        self.last: Aggregate | None = None
        self.nodes: list[int] = []

    # Only Flower calls this method and the four `configure_` and `aggregate_` ones.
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
        stepped = result.apply(self._global, step=self._step)
        mean = ArrayRecord({key: Array(np.asarray(x)) for key, x in stepped.items()})
        heard = [copy(reply) for reply, own in zip(good, result.heard, strict=False) if own]
        for reply in heard:
            reply.content = RecordDict(
                {**reply.content, **dict.fromkeys(reply.content.array_records, mean)}
            )
        arrays, metrics = self.strategy.aggregate_train(server_round, heard + failed)
        if arrays is not None:
            new = {key: arrays[key].numpy() for key in self._global}
            # An optimiser such as Adam takes a step of its own, which can also pass zero.
            for key in variance_keys(result, Update.of(self._global), self._step):
                new[key] = np.where(new[key] > 0, new[key], stepped[key])
            # Flower's averages turn counters into floats.
            arrays = ArrayRecord({key: _narrow(new[key], x) for key, x in self._global.items()})
        return arrays, MetricRecord({**(metrics or {}), **_metrics_of(result)})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return self.strategy.aggregate_evaluate(server_round, replies)

    def start(self, *arguments: Any, **options: Any) -> Result:
        """Run all rounds, and then close a link that was opened for them.

        Parameters:
            arguments, options: Those of Flower's `Strategy.start`, such as `grid`,
                `initial_arrays` and `num_rounds`.

        Returns:
            Flower's `Result`. The training metrics of each round also hold `qotac_nmse_db`,
            `qotac_air_time_s`, `qotac_devices_heard`, the number of flags as `qotac_flags`, and an
            entry such as `qotac_flag_weak` for each flag.
        """
        try:
            return super().start(*arguments, **options)
        finally:
            self.close()

    def close(self) -> None:
        """Stop the radios. A link that was given as `over` stays open.

        `start` does this by itself. Call it if another strategy wraps this one, because Flower
        then calls only the `start` of the outer strategy.

        Example:
            >>> from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping
            >>> from qotac_phy.flower import OverTheAir
            >>> inner = OverTheAir(model="ideal")
            >>> outer = DifferentialPrivacyServerSideFixedClipping(inner, 0.1, 1.0, 10)
            >>> inner.close()  # After outer.start(...) has returned.
        """
        if self._link is not None and self._link is not self._over:
            self._link.close()
            self._link = None
