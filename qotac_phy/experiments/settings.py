"""Change a profile's and a channel's settings by name."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from ..channel.model import Channel
from ..errors import require
from ..frame.codec import codec_of
from ..profile import Profile, Stream
from ..schemes import scheme_fields
from ..settings import require_known

_LINK = [field.name for field in fields(Profile) if field.name not in ("f", "g", "custom_scheme")]
_STREAM = [f"{name}.{field.name}" for name in ("f", "g", "fg") for field in fields(Stream)]
_CHANNEL = [field.name for field in fields(Channel) if field.name not in ("matrices", "paths")]


def apply_settings(
    profile: Profile, channel: Channel, settings: Mapping[str, Any], also: Sequence[str] = ()
) -> tuple[Profile, Channel]:
    """Change keys of `[link]`, of the channel, or of a stream: `f.KEY`, `g.KEY` or `fg.KEY`.

    `also` lists further keys that the caller accepts. They are only used to suggest a misspelt key.
    """
    for name in settings:
        require_known(name, [*_LINK, *_STREAM, *_CHANNEL, *also], "setting")

    def under(*prefixes: str) -> dict[str, Any]:
        parts = ((*name.partition("."), value) for name, value in settings.items())
        return {key: value for prefix, _, key, value in parts if prefix in prefixes}

    require(profile.g or not under("g"), "the profile has no [g]")
    link = {name: value for name, value in settings.items() if name in _LINK}
    if "scheme" in link:
        link |= scheme_fields(link["scheme"])
    profile = replace(
        profile,
        f=replace(profile.f, **under("f", "fg")),
        g=profile.g and replace(profile.g, **under("g", "fg")),
        **link,
    )
    channel = replace(
        channel, **{name: value for name, value in settings.items() if name in _CHANNEL}
    )
    codec_of(profile)
    channel.check_devices(profile.devices)
    return profile, channel
