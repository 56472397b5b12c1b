"""Schemes: how readings become resource elements, and how the results are recovered from them."""

from functools import lru_cache

from ..frame.layout import Layout
from ..profile import Profile
from .linear import SCHEMES


@lru_cache(maxsize=64)
def layout_of(profile: Profile) -> Layout:
    """Return the layout of a profile's bursts under the profile's scheme."""
    return Layout(profile, SCHEMES[profile.scheme](profile))
