"""Profiles as TOML files."""

import json
from collections.abc import Mapping
from typing import Any

from ..frame.codec import codec_of
from ..profile import Profile, profile_from_tables, profile_to_tables
from .text import StrPath, load_toml, reading


def checked_profile(tables: Mapping[str, Any]) -> Profile:
    """A profile whose frame and functions can be built too."""
    profile = profile_from_tables(tables)
    codec_of(profile)
    return profile


def load_profile(path: StrPath) -> Profile:
    """Read and check a profile. An `InputError` names the file, the key and the cause."""
    with reading(path):
        return checked_profile(load_toml(path))


def table_text(heading: str, table: Mapping[str, Any]) -> str:
    """One TOML table of numbers, strings and lists."""
    return f"{heading}\n" + "".join(
        f"{key} = {json.dumps(value)}\n" for key, value in table.items()
    )


def profile_text(profile: Profile) -> str:
    """A profile as TOML."""
    tables = profile_to_tables(profile)
    return "\n".join(table_text(f"[{name}]", table) for name, table in tables.items())
