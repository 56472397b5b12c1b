"""Schemes: how readings become resource elements, and how the results are recovered from them.

The paper's scheme is in two files. `qotac.py` says what the devices send, and `dual_mmse.py`
has the decoupling of I and Q and the two MMSE combiners.

Each other scheme is one file: `conventional.py`, `tdma.py`, `vote.py` and `icc.py`. To write a
new one, read `Scheme` in `base.py`, and copy `vote.py` or `icc.py`.
"""

from .selection import (
    SchemeChoice,
    check_scheme_keys,
    has_combiner,
    inputs_of,
    is_built_in,
    layout_of,
    missing_scheme,
    require_combiner,
    scheme_fields,
    scheme_name,
    with_scheme,
)

__all__ = [
    "SchemeChoice",
    "check_scheme_keys",
    "has_combiner",
    "inputs_of",
    "is_built_in",
    "layout_of",
    "missing_scheme",
    "require_combiner",
    "scheme_fields",
    "scheme_name",
    "with_scheme",
]
