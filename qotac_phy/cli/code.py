"""Load a function or a scheme from a file that the user has named on the command line.

This is the only place in the package that loads a user's code.
"""

import sys
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError, require


@cache
def _module(path: Path) -> ModuleType:
    """Run a file as a module.

    Worker processes may not have the file, so they are sent its code, and also the code of the
    modules that it imports from its own folder.
    """
    import cloudpickle

    folder, before = path.parent, set(sys.modules)
    module = ModuleType(f"qotac_user_{path.stem}".replace(".", "_"))
    while module.__name__ in before:
        module.__name__ += "_"
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.append(str(folder))
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    for name in sorted(set(sys.modules) - before):
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        if folder in (file.parent, file.parent.parent if file.stem == "__init__" else None):
            cloudpickle.register_pickle_by_value(sys.modules[name])
    return module


def _names_a_file(name: Any) -> bool:
    return isinstance(name, str) and (":" in name or name.endswith(".py"))


def code_files(*names: Any) -> list[Path]:
    """Return the files in names like `file.py:function`, so that no output may replace them."""
    files = (name.strip().rpartition(":")[0] for name in names if _names_a_file(name))
    return [Path(file).expanduser() for file in files if file]


def _load(name: str, kind: str, form: str) -> Any:
    """Return the function or the class that `file.py:attribute` names."""
    file, _, attribute = name.strip().rpartition(":")
    require(file and attribute.isidentifier(), f"{name!r}: name a {kind} as {form}")
    path = Path(file).expanduser()
    require(path.is_file(), f"{file}: no such file")
    try:
        module = _module(path.resolve())
    except (Exception, SystemExit) as error:
        raise InputError(f"{file}: fails to load: {_reason(error)}") from None
    require(hasattr(module, attribute), f"{file}: has no {kind} {attribute}")
    return getattr(module, attribute)


def _reason(error: BaseException) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line:.150}"


def load_hook(name: Any) -> Any:
    """Return the function that `file.py:function` names. A built-in name is returned unchanged."""
    if not _names_a_file(name):
        return name
    function = _load(name, "function", "file.py:function")
    require(callable(function), f"{name}: is not a function")
    return function


def load_scheme(name: Any) -> Any:
    """Return an instance of the class that `file.py:Class` names, or an unchanged built-in name.

    The name may also be that of an instance, which is how a scheme gets arguments.
    """
    if not _names_a_file(name):
        return name
    from ..schemes.base import Scheme

    found = _load(name, "class", "file.py:Class")
    if isinstance(found, type) and issubclass(found, Scheme):
        try:
            return found()
        except Exception as error:
            raise InputError(
                f"{name}: cannot be made without arguments: {_reason(error)}"
            ) from None
    require(isinstance(found, Scheme), f"{name}: is not derived from qotac_phy.Scheme")
    return found
