"""Let several commands share a group of options, for which Typer has no means of its own."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

Command = Callable[..., None]


def with_option_group(
    command: Command,
    parameter: str,
    options: Mapping[str, tuple[Any, Any]],
    collect: Callable[[dict[str, Any]], Any],
) -> Command:
    """Return the command with several options in the place of one of its parameters.

    Parameters:
        command: The function of a command.
        parameter: The name of its parameter that receives the whole group.
        options: Each option's annotation and default, by the option's name.
        collect: Turns the options' values, by name, into the value of that parameter.
    """

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        group = collect({name: arguments.pop(name) for name in options})
        command(**arguments, **{parameter: group})

    signature, expanded = inspect.signature(command), []
    for own in signature.parameters.values():
        if own.name != parameter:
            expanded.append(own)
            continue
        for name, (annotation, default) in options.items():
            expanded.append(own.replace(name=name, annotation=annotation, default=default))
    run.__signature__ = signature.replace(parameters=expanded)  # type: ignore[attr-defined]
    run.__annotations__ = {own.name: own.annotation for own in expanded}
    return run
