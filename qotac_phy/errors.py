"""The two errors that the package raises on purpose. Their messages are one line."""


class InputError(ValueError):
    """A profile, reading, recording or argument cannot be used."""


class RadioError(RuntimeError):
    """A radio, its driver or the link to it has failed."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless the condition holds."""
    if not condition:
        raise InputError(message)
