"""Choose the scheme of a profile, check it, and set it up."""

import copy
import re
from dataclasses import replace
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..frame.layout import Layout
from ..profile import CUSTOM, CustomScheme, Profile
from ..settings import require_known
from .base import Scheme
from .calls import COLUMN_NAME, call
from .conventional import Conventional
from .icc import Icc
from .inputs import Inputs
from .linear import LinearScheme
from .qotac import Qotac
from .tdma import Tdma
from .vote import Vote

BUILT_IN: dict[str, type[Scheme]] = {
    "qotac": Qotac,
    "conventional": Conventional,
    "tdma": Tdma,
    "vote": Vote,
    "icc": Icc,
}
#: The name of a built-in scheme, an instance of a `Scheme`, or None for the profile's own.
SchemeChoice = str | Scheme | None

#: The keys of `[link]` that apply only to the schemes that list them in `link_keys`.
SCHEME_KEYS = ("spreading", "precoding", "power_split", "autoscale", "data_power")
_SCHEME_NAME = re.compile(r"\w[\w .+=(),-]{0,59}")
# The attribute in which a user's instance remembers the profile that it was set up for.
_SET_UP_FOR = "_qotac_profile"


def check_scheme_keys(profile: Profile) -> None:
    """Refuse a profile that names an unknown scheme, or sets a key that its scheme would ignore."""
    name = profile.scheme.removeprefix(CUSTOM)
    require(
        ".py:" not in name and not name.endswith(".py"),
        f"scheme {name!r:.60}: only the command line loads a file, as --scheme file.py:Class",
    )
    if profile.custom_scheme is not None:
        keys = profile.custom_scheme.instance.link_keys
    elif profile.scheme.startswith(CUSTOM):
        require(_SCHEME_NAME.fullmatch(name), f"{name!r:.60} is not the name of a scheme")
        return
    else:
        try:
            require_known(name, BUILT_IN, "scheme")
        except InputError as error:
            raise InputError(f"{error}. Give your own with --scheme file.py:Class") from None
        keys = BUILT_IN[name].link_keys
    for key in SCHEME_KEYS:
        require(
            key in keys or getattr(profile, key) == getattr(Profile, key),
            f"the {name} scheme takes no {key}, so leave that key out",
        )


def with_scheme(profile: Profile, choice: SchemeChoice) -> Profile:
    """Return the profile with the chosen scheme in place of its own."""
    return profile if choice is None else replace(profile, **scheme_fields(choice))


def scheme_fields(choice: object) -> dict[str, Any]:
    """Return the fields of a `Profile` that select a scheme."""
    if isinstance(choice, str):
        return {"scheme": choice}
    if isinstance(choice, type) and issubclass(choice, Scheme):
        raise InputError(f"scheme takes an instance, so write scheme={choice.__name__}()")
    if not isinstance(choice, Scheme):
        raise InputError(f"a scheme is a name or an instance of Scheme, not {choice!r:.40}")
    require(
        isinstance(choice.name, str) and _SCHEME_NAME.fullmatch(choice.name),
        f"the scheme {type(choice).__name__} needs a name of up to 60 letters, digits, spaces or "
        f'"_.+=(),-", such as name = "{type(choice).__name__.lower()}"',
    )
    return {"scheme": CUSTOM + choice.name, "custom_scheme": CustomScheme(choice)}


def is_built_in(profile: Profile) -> bool:
    """Return True if the profile's scheme is part of this package, and False for a user's own."""
    return not profile.scheme.startswith(CUSTOM)


def scheme_name(profile: Profile) -> str:
    """Return the name of a profile's scheme, as tables and messages show it."""
    return profile.scheme.removeprefix(CUSTOM)


def missing_scheme(name: str) -> str:
    """Return the message for a user's scheme that is needed but was not given."""
    return (
        f"the scheme {name} is needed, and it is not built in. Give its class with "
        "--scheme file.py:Class, or an instance with scheme= in Python"
    )


def _is_range(allowed: object) -> bool:
    if isinstance(allowed, range):
        return len(allowed) > 0
    pair = isinstance(allowed, tuple | list) and len(allowed) == 2
    ends = np.array(allowed if pair else None, object)
    numbers = pair and all(isinstance(end, int | float | np.number) for end in ends)
    return bool(numbers and -np.inf < ends[0] <= ends[1] < np.inf)


def _check_attributes(profile: Profile, scheme: Scheme) -> None:
    def demand(condition: object, message: str) -> None:
        require(condition, f"scheme {scheme.name}: {message}")

    elements, inputs = scheme.elements, scheme.inputs
    demand(
        isinstance(elements, Integral) and int(elements) >= 1,
        f"elements must be a whole number of at least 1, not {elements!r:.20}",
    )
    demand(
        isinstance(inputs, tuple | list)
        and all(isinstance(name, str) and COLUMN_NAME.fullmatch(name) for name in inputs)
        and len(set(inputs)) == len(inputs),
        f'inputs must be a tuple of different column names, such as ("f",), not {inputs!r:.40}',
    )
    demand(Inputs(profile, scheme).columns, "it has no input under this profile")
    for name, allowed in scheme.input_ranges.items():
        demand(_is_range(allowed), f"the input range of {name} must be (low, high) or a range")


def _set_up(profile: Profile) -> Scheme:
    if profile.custom_scheme is None:
        require(is_built_in(profile), missing_scheme(scheme_name(profile)))
        scheme = BUILT_IN[profile.scheme]()
    else:
        scheme = profile.custom_scheme.instance
        # Without its scheme, so that the instance does not refer to itself.
        settings = replace(profile, custom_scheme=None)
        if vars(scheme).get(_SET_UP_FOR) == settings:
            return scheme
        if _SET_UP_FOR in vars(scheme):
            scheme = copy.copy(scheme)
    call(scheme, "setup", profile)
    _check_attributes(profile, scheme)
    if profile.custom_scheme is not None:
        vars(scheme)[_SET_UP_FOR] = settings
    return scheme


@lru_cache(maxsize=64)
def layout_of(profile: Profile) -> Layout:
    """Return the layout of a profile's bursts. Its `scheme` is set up for that profile."""
    return Layout(profile, _set_up(profile))


@lru_cache(maxsize=64)
def inputs_of(profile: Profile) -> Inputs:
    """Return the columns of readings that a profile's scheme takes."""
    return Inputs(profile, layout_of(profile).scheme)


def has_combiner(profile: Profile) -> bool:
    """Return True if the profile's scheme estimates the sums of φ with a linear combiner.

    Such a scheme can take another combiner, and its error in the ideal model has a closed form.
    """
    return issubclass(BUILT_IN.get(profile.scheme, Scheme), LinearScheme)


def require_combiner(profile: Profile, feature: str) -> None:
    """Refuse a feature that needs a linear combiner, if the profile's scheme has none."""
    linear = [name for name, scheme in BUILT_IN.items() if issubclass(scheme, LinearScheme)]
    require(
        has_combiner(profile),
        f"{feature} works only with the linear schemes ({', '.join(linear)}), and not with the "
        f"scheme {scheme_name(profile)}",
    )
