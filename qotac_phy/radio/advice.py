"""Advice on installing and connecting radios, for the operating system that this runs on."""

import shutil
import sys
from pathlib import Path

_CONDA = "conda install -c conda-forge"


def _uses_apt() -> bool:
    """Return True if the drivers should come from apt. Everywhere else, conda-forge has them."""
    in_conda = Path(sys.prefix, "conda-meta").is_dir()
    return sys.platform == "linux" and not in_conda and shutil.which("apt-get") is not None


def install_pluto() -> str:
    """Return how to install libiio and pyadi-iio."""
    if _uses_apt():
        return 'Run: sudo apt-get install libiio0 && pip install "pyadi-iio>=0.0.21" "pylibiio<1"'
    advice = f"In a conda environment, run: {_CONDA} pylibiio, and then: pip install pyadi-iio"
    if sys.platform == "win32":
        return f"{advice}. Also install the PlutoSDR USB driver from Analog Devices"
    return advice


def install_soapy() -> str:
    """Return how to install SoapySDR's Python binding and a radio's module."""
    if _uses_apt():
        packages = "python3-soapysdr soapysdr-module-DRIVER"
        return f"Run: sudo apt-get install --no-install-recommends {packages}"
    return f"In a conda environment, run: {_CONDA} soapysdr soapysdr-module-DRIVER"


def install_compiler() -> str:
    """Return how to install what the emulated SoapySDR radios need."""
    if sys.platform == "win32":
        return "It does not work on Windows. Use WSL, or rehearse a bench of Plutos"
    if _uses_apt():
        packages = "g++ libsoapysdr-dev python3-soapysdr"
        return f"Run: sudo apt-get install --no-install-recommends {packages}"
    return f"Install a C++ compiler, and in a conda environment run: {_CONDA} soapysdr"


def pluto_connection(uri: str) -> str:
    """Return what to check when a Pluto does not answer at this libiio address."""
    advice = "check the cable and the address"
    if uri.startswith("usb:"):
        advice += (
            ". Only one program at a time can open a usb: address, so close any other, "
            "or use an ip: address. A usb: address also changes when the radio is plugged in again"
        )
    if sys.platform == "win32":
        advice += ". On Windows, a Pluto needs the PlutoSDR USB driver from Analog Devices"
    elif sys.platform == "darwin" and uri.startswith("ip:"):
        advice += (
            ". On macOS, set usb_ethernet_mode = ncm in config.txt on the Pluto's drive, "
            "or use a usb: address"
        )
    return advice
