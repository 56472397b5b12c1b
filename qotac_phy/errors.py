"""The errors that the package raises on purpose. Their messages are one line."""


class InputError(ValueError):
    """A profile, reading, recording or argument cannot be used.

    It is a `ValueError`. Its message is one line that names the cause.

    Example:
        >>> from qotac_phy import InputError, Stream
        >>> try:
        ...     Stream("mean", (50, 0))
        ... except InputError as error:
        ...     print(error)
        range must run from low to high, not [50, 0]
    """


class RadioError(RuntimeError):
    """A radio, its driver or the link to it has failed.

    It is a `RuntimeError`. `aggregate` also raises it if too few devices are heard, even over
    a simulated channel.

    Example:
        >>> from qotac_phy import Channel, RadioError, aggregate
        >>> try:
        ...     aggregate([[1.0, 2.0], [3.0, 4.0]], Channel(silent_devices=[1]))
        ... except RadioError as error:
        ...     print("device 1 not heard" in str(error))
        True
    """


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless the condition holds."""
    if not condition:
        raise InputError(message)


class RowError(InputError):
    """A row of readings cannot be used.

    It keeps the row's index and the stream's name, so that a file reader can name the line and the
    column.
    """

    def __init__(self, row: int, cause: str, stream: str = "") -> None:
        super().__init__(f"row {row}: {stream} {cause}".replace(":  ", ": "))
        self.row, self.cause, self.stream = row, cause, stream
