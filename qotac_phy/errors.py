"""The errors that the package raises on purpose. Their messages are one line."""


class InputError(ValueError):
    """A profile, reading, recording or argument cannot be used."""


class RadioError(RuntimeError):
    """A radio, its driver or the link to it has failed."""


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
