"""The content of a beacon, and its bytes. `docs/beacon.md` is the specification.

All times count samples of the downlink, from the start of beacon 0. This is the time base.
"""

import hashlib
import hmac
import struct
import zlib
from dataclasses import dataclass
from enum import IntEnum

from ...profile import Profile
from ..node import link_identity

VERSION = 1
MESSAGE_BYTES = 120
MAX_GRANTS = 5
#: A number of rows that no run reaches.
UNLIMITED_ROWS = 2**62
#: The access point announces each burst at least this many seconds before it is due.
NOTICE_S = 0.2

_HEAD = struct.Struct(">BB4sHIQI")
_ADVANCE = struct.Struct(">BIi")
_GRANT = struct.Struct(">BHiII")
_TAG_BYTES, _CRC_BYTES = 8, 4
_BODY_BYTES = MESSAGE_BYTES - _TAG_BYTES - _CRC_BYTES
# The device number of an unused timing advance.
_NO_DEVICE = 255
# The bit of the flags that marks the last beacons of a run.
_END_FLAG = 1
# A timing advance is sent in sixteenths of a sample.
_ADVANCE_STEPS = 16


class GrantKind(IntEnum):
    """What a grant asks for. A ranging grant is sent with its device's number as its kind."""

    #: One device sends a sounding burst alone, so that the access point can measure its timing.
    RANGING = 0
    #: All synchronised devices send their rows.
    DATA = 128
    #: All synchronised devices send a sounding burst, which shows which of them are present.
    SOUNDING = 129


@dataclass(frozen=True)
class Grant:
    """A series of bursts. Burst `number + i` is due at the time `start + i * period`."""

    kind: GrantKind
    start: int
    number: int = 0
    count: int = 1
    period: int = 0
    #: The device of a ranging grant.
    device: int = 0

    @property
    def last_start(self) -> int:
        return self.start + (self.count - 1) * self.period


@dataclass(frozen=True)
class TimingAdvance:
    """How many samples too late a device's ranging burst arrived."""

    device: int
    #: The time at which that burst was due, modulo 2³².
    ranging_time: int
    #: The device must send its bursts this many samples earlier than it sent that one.
    samples: float


@dataclass(frozen=True, kw_only=True)
class Beacon:
    """The content of one beacon."""

    #: It changes when the access point starts again, because the time base then starts again.
    run_id: int
    #: The beacon starts at the time `number * beacon_period(profile)`.
    number: int
    grants: tuple[Grant, ...] = ()
    advance: TimingAdvance | None = None
    #: No device sends more rows than this. 0 means that there is no limit.
    rows: int = 0
    #: No burst below this number will be asked for again.
    first_open: int = 0
    #: True in the last beacons of a run.
    end: bool = False


class ForeignBeaconError(Exception):
    """A beacon arrived undamaged, but this device must not follow it. The text says why."""


def beacon_period(profile: Profile) -> int:
    """Return the number of samples from one beacon to the next. They last 20 ms."""
    return round(profile.sample_rate / 50)


class BeaconCodec:
    """Converts between beacons and bytes, for one profile and one key. The key may be empty."""

    def __init__(self, profile: Profile, key: bytes = b"") -> None:
        self._identity, self._key = link_identity(profile).encode(), key
        self._link_id = hashlib.sha256(self._identity).digest()[:4]
        self._period = beacon_period(profile)

    def _tag(self, body: bytes) -> bytes:
        digest = hmac.digest(self._key, b"qotac beacon" + self._identity + body, "sha256")
        return digest[:_TAG_BYTES]

    def encode(self, beacon: Beacon) -> bytes:
        assert len(beacon.grants) <= MAX_GRANTS
        body = _HEAD.pack(
            VERSION,
            _END_FLAG * beacon.end,
            self._link_id,
            beacon.run_id,
            beacon.number,
            beacon.rows,
            beacon.first_open,
        )
        advance = beacon.advance or TimingAdvance(_NO_DEVICE, 0, 0)
        steps = round(advance.samples * _ADVANCE_STEPS)
        body += _ADVANCE.pack(advance.device, advance.ranging_time % 2**32, steps)
        for grant in beacon.grants:
            delay = grant.start - beacon.number * self._period
            kind = grant.device if grant.kind == GrantKind.RANGING else grant.kind
            body += _GRANT.pack(kind, grant.count, delay, grant.period, grant.number)
        body = body.ljust(_BODY_BYTES, b"\0")
        tagged = body + self._tag(body)
        return tagged + zlib.crc32(tagged).to_bytes(_CRC_BYTES)

    def decode(self, message: bytes) -> Beacon:
        """Return the beacon in a message that has passed `is_undamaged`."""
        body, tag = message[:_BODY_BYTES], message[_BODY_BYTES:-_CRC_BYTES]
        version, flags, link_id, run_id, number, rows, first_open = _HEAD.unpack_from(body)
        if version != VERSION:
            raise ForeignBeaconError(f"it has version {version}, which needs a newer qotac-phy")
        if link_id != self._link_id:
            raise ForeignBeaconError("it belongs to another profile")
        if not hmac.compare_digest(tag, self._tag(body)):
            raise ForeignBeaconError("its tag is wrong. Give both ends the same key file")
        device, ranging_time, steps = _ADVANCE.unpack_from(body, _HEAD.size)
        advance = TimingAdvance(device, ranging_time, steps / _ADVANCE_STEPS)
        grants, fields = [], _GRANT.iter_unpack(body[_HEAD.size + _ADVANCE.size :])
        for kind, count, delay, period, first in fields:
            start = number * self._period + delay
            if count and kind < GrantKind.DATA:
                grants.append(Grant(GrantKind.RANGING, start, device=kind))
            elif count and kind in (GrantKind.DATA, GrantKind.SOUNDING):
                grants.append(Grant(GrantKind(kind), start, first, count, period))
        return Beacon(
            run_id=run_id,
            number=number,
            grants=tuple(grants),
            advance=None if device == _NO_DEVICE else advance,
            rows=rows,
            first_open=first_open,
            end=bool(flags & _END_FLAG),
        )


def is_undamaged(message: bytes) -> bool:
    """Return True if the message's CRC is right."""
    return zlib.crc32(message[:-_CRC_BYTES]).to_bytes(_CRC_BYTES) == message[-_CRC_BYTES:]


def ranging_number(bursts: int, has_timestamps: bool, modulus: int) -> int:
    """Return the burst number of a ranging burst, in which a device describes itself.

    `bursts` is how many bursts its readings fill. It is sent as 0 if it does not fit into the
    header. A device with timestamps needs no timing advance.
    """
    return 2 * (bursts if 2 * bursts + 1 < modulus else 0) + has_timestamps


def read_ranging_number(number: int) -> tuple[int, bool]:
    """Return the `bursts` and `has_timestamps` that `ranging_number` has put into a number."""
    return number // 2, bool(number % 2)
