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


def profile_text(profile: Profile) -> str:
    """A profile as TOML."""
    return "\n".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in profile_to_tables(profile).items()
    )
