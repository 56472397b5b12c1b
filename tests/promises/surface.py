"""The installed package's public surface as JSON. Each release's is kept in `releases/`."""

import dataclasses
import inspect
import json

import typer

import qotac_phy
from qotac_phy.cli import app
from qotac_phy.federated.aggregate import Link
from qotac_phy.federated.remote_device import Device
from qotac_phy.federated.result import Aggregate
from qotac_phy.files.readings.load import Readings
from qotac_phy.results import Cells

RETURNED = Aggregate, Link, Device, Readings, Cells


def _parameters(function):
    """Name, whether it can be given by position, and the default if there is one."""
    return [
        [p.name, p.kind != p.KEYWORD_ONLY, None if p.default is p.empty else repr(p.default)[:40]]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def surface():
    calls, members = {}, {}
    exported = {name: getattr(qotac_phy, name) for name in qotac_phy.__all__}
    for name, item in (exported | {kind.__name__: kind for kind in RETURNED}).items():
        if inspect.isclass(item) and issubclass(item, Exception):
            members[name] = [base.__name__ for base in item.__mro__]
            continue
        if name in exported:
            calls[name] = _parameters(item)
        if inspect.isclass(item):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            names = {*dir(item), *(field.name for field in fields)}
            members[name] = sorted(n for n in names if not n.startswith("_"))
            for member in members[name]:
                if inspect.isroutine(method := getattr(item, member, None)):
                    calls[f"{name}.{member}"] = _parameters(method)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for p in command.params for flag in p.opts + p.secondary_opts)
        members[f"qotac {name}"] = sorted(flag for flag in flags if flag.startswith("-"))
    return {"calls": calls, "members": members}


if __name__ == "__main__":
    lines = [
        f'"{kind}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for kind, entries in surface().items()
    ]
    print("{" + ",\n".join(lines) + "}")
