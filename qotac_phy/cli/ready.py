"""The names of the ready benches, as choices for `qotac init` and `qotac rehearse`."""

from enum import StrEnum


class Ready(StrEnum):
    two_plutos = "two-plutos"
    three_plutos = "three-plutos"
    rtl_sdr = "rtl-sdr"
    pluto = "pluto"
    soapy = "soapy"
