"""Check the keywords that choose a link's algorithms, and apply them to a profile."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from ..errors import require
from ..plugins import Choice, Hook, combiner_of, with_precoder
from ..profile import Profile
from ..schemes import SchemeChoice, require_combiner, scheme_fields
from ..schemes.selection import BUILT_IN, SCHEME_KEYS
from ..settings import located, require_known
from .unbiased import unbiased_combiner, unbiased_mmse

# Aggregation sets these fields of the profile itself, so `link=` cannot.
_RESERVED = ("devices", "f", "g", "autoscale", "power_split", "start", "interval", "custom_scheme")
_LINK_KEYS = [field.name for field in fields(Profile) if field.name not in _RESERVED]


@dataclass(frozen=True)
class LinkOptions:
    """The choices that a user has made for all rounds of a link."""

    #: The fields of `Profile` that were given.
    keys: dict[str, Any]
    #: The combiner, or None for the receiver's own MMSE combiner.
    combiner: Hook | None
    precoder: Choice
    unbiased: bool

    @classmethod
    def of(
        cls,
        scheme: SchemeChoice,
        spreading: int | None,
        precoding: str | None,
        combiner: Choice,
        precoder: Choice,
        unbiased: bool,
        link: Mapping[str, Any] | None,
    ) -> "LinkOptions":
        """Check the keywords of `open_link`."""
        require(isinstance(link, Mapping | None), "link must be a mapping of [link] keys to values")
        require(unbiased in (True, False), "unbiased must be True or False")
        keys = dict(link or {})
        with located("link"):
            for key in keys:
                require(key not in _RESERVED, f"{key} cannot be set, because aggregation sets it")
                require_known(str(key), _LINK_KEYS, "key")
        for key, value in {
            "scheme": scheme,
            "spreading": spreading,
            "precoding": precoding,
        }.items():
            if value is not None:
                require(key not in keys, f"{key} is given twice: as a keyword, and in link")
                keys[key] = value
        if "scheme" in keys:
            keys |= scheme_fields(keys["scheme"])
        hook = combiner_of(combiner)
        if unbiased:
            hook = unbiased_mmse if hook is None else unbiased_combiner(hook)
        return cls(keys, hook, precoder, bool(unbiased))

    def applied_to(self, base: Profile) -> Profile:
        """Return `base` with these choices. Keys that a new scheme does not take are reset."""
        holder, name = self.keys.get("custom_scheme"), self.keys.get("scheme", "")
        scheme = holder.instance if holder else BUILT_IN.get(name.strip().lower())
        unused = {
            key: getattr(Profile, key)
            for key in SCHEME_KEYS
            if scheme and key not in scheme.link_keys
        }
        profile = with_precoder(replace(base, **unused | self.keys), self.precoder)
        if self.combiner is not None:
            require_combiner(profile, "unbiased=True" if self.unbiased else "a combiner")
        return profile
