"""Read and write profiles as TOML files."""

import json
from collections.abc import Mapping
from typing import Any

from ..frame.codec import codec_of
from ..profile import Profile, profile_from_tables, profile_to_tables
from ..schemes import is_built_in, layout_of
from .text import StrPath, load_toml, reading


def checked_profile(tables: Mapping[str, Any]) -> Profile:
    """Build a profile from its TOML tables, and check that its frame and functions are valid."""
    profile = profile_from_tables(tables)
    codec_of(profile)
    if is_built_in(profile):  # The frame of a user's scheme is checked once its code is given.
        layout_of(profile)
    return profile


def load_profile(path: StrPath) -> Profile:
    """Read a profile from a TOML file, and check it.

    Parameters:
        path: The profile's file.

    Returns:
        The `Profile`.

    Raises:
        InputError: If the file is not a valid profile. The message names the key and the cause.

    Example:
        >>> import pathlib, tempfile
        >>> from qotac_phy import load_profile
        >>> text = '''
        ... [link]
        ... devices = 4
        ... [f]
        ... function = "mean"
        ... range = [-10, 50]
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "link.toml")
        ...     _ = path.write_text(text)
        ...     profile = load_profile(path)
        >>> profile.devices, profile.f.range
        (4, (-10.0, 50.0))
    """
    with reading(path):
        return checked_profile(load_toml(path))


def table_text(heading: str, table: Mapping[str, Any]) -> str:
    """Return the TOML text of one table of numbers, strings and lists."""
    return f"{heading}\n" + "".join(
        f"{key} = {json.dumps(value)}\n" for key, value in table.items()
    )


def profile_text(profile: Profile) -> str:
    """Return the profile as TOML text."""
    tables = profile_to_tables(profile)
    return "\n".join(table_text(f"[{name}]", table) for name, table in tables.items())
