"""The command `qotac rehearse`, which runs a bench on emulated radios."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from ..errors import InputError, require
from . import options
from .code import code_files, load_hook, load_scheme
from .console import print_json, say
from .ready import Ready
from .views import Monitor, Plot

_DROPOUT_S = (1.8, 2.1)


def command(
    kind: Annotated[
        Ready,
        Argument(
            metavar="BENCH",
            case_sensitive=False,
            help="The radios: two-plutos, three-plutos, rtl-sdr, pluto (two channels) or soapy.",
        ),
    ],
    module: Annotated[
        str | None,
        Option(
            help="With soapy: uhd (timed; the default), b200mini, lime, hackrf, bladerf or "
            "timestamp-pluto."
        ),
    ] = None,
    timing: options.Timing = None,
    bursts: Annotated[int, Option(min=1, help="How many bursts to send.")] = 200,
    snr: Annotated[float, Option(metavar="DB", min=-20, max=60, help="The SNR per device.")] = 20.0,
    ppm: Annotated[float, Option(min=0, max=100, help="The largest crystal error.")] = 20.0,
    drift: Annotated[float, Option(min=-10, max=10, help="Its drift in ppm per second.")] = 0.01,
    duty: Annotated[
        float, Option(help="The fraction of the time in which bursts are sent.")
    ] = 0.25,
    dropout: Annotated[
        bool, Option("--dropout", help="Unplug the last device from 1.8 s to 2.1 s.")
    ] = False,
    resend: Annotated[bool, Option("--resend", help="Send lost bursts again.")] = False,
    real_time: Annotated[
        bool, Option("--real-time", help="Let the radios run by the wall clock, and never wait.")
    ] = False,
    perfect: Annotated[
        bool, Option("--perfect", help="No LO leakage, phase noise or IQ imbalance.")
    ] = False,
    profile: Annotated[Path | None, Option(help="Use this profile, not the ready bench's.")] = None,
    seed: Annotated[int, Option(min=0, help="It selects the channel and the readings.")] = 0,
    scheme: options.Scheme = None,
    combiner: options.Combiner = None,
    precoder: options.Precoder = None,
    out: options.Out = None,
    record: options.Record = None,
    plot: Plot = None,
    monitor: Monitor = None,
    as_json: options.Json = False,
) -> None:
    """Run a bench on emulated radios, through their real drivers.

    BENCH is two-plutos, three-plutos, rtl-sdr, pluto or soapy.
    """
    from ..emulation.launch import run_command
    from ..emulation.radio import PERFECT
    from ..emulation.virtual import VirtualBench, ready_profile
    from ..files.output import check_outputs
    from ..files.profiles import load_profile
    from ..files.recordings.recording import recording_paths
    from ..plugins import with_precoder
    from ..schemes import has_combiner, with_scheme

    require(module is None or kind == Ready.soapy, "--module goes with soapy")
    timing = timing and timing.lower()
    require(out != "-", "--out takes a file here")
    check_outputs(
        [out, plot, *recording_paths(record)], [profile, *code_files(scheme, combiner, precoder)]
    )
    arguments = [f"--bursts={bursts}", *["--json"] * as_json]
    passed = {
        "out": out,
        "record": record,
        "plot": plot,
        "monitor": None if monitor is None else str(monitor),
        "scheme": scheme,
        "combiner": combiner,
        "precoder": precoder,
    }
    arguments += [f"--{name}={value}" for name, value in passed.items() if value]
    link = ready_profile(kind) if profile is None else load_profile(profile)
    chosen, hook = load_scheme(scheme), load_hook(precoder)
    try:
        link = with_precoder(with_scheme(link, chosen), hook)
    except InputError as error:
        if profile is not None or "spreading" not in str(error):
            raise
        advice = f"The profile of {kind} has spreading, so give your own with --profile"
        raise InputError(f"{error}. {advice}") from None
    with VirtualBench(
        (module or kind).lower(),
        profile=link,
        snr_db=snr,
        ppm=ppm,
        drift_ppm_per_s=drift,
        seed=seed,
        real_time=real_time,
        beacon=timing == "beacon",
        analogue=PERFECT if perfect else None,
    ) as virtual:
        require(
            timing in (None, virtual.bench.timing),
            f"--timing must be beacon, or {virtual.bench.timing}, which is this bench's default",
        )
        if profile is not None and link.downlink_frequency != virtual.profile.downlink_frequency:
            say(
                f"warning: {profile} has no downlink_frequency, which real radios need. "
                f"This rehearsal uses {virtual.profile.downlink_frequency:g} Hz"
            )
        virtual.bench = replace(virtual.bench, duty=duty, resend=resend)
        if dropout:
            virtual.emulators[-1].radio.unplugged = _DROPOUT_S
        done = run_command(virtual, arguments)
    bound_db = virtual.bound_db if has_combiner(virtual.profile) else None
    if done.stdout and as_json:
        print_json(json.loads(done.stdout) | {"bound_db": bound_db, "emulated": True})
    elif done.stdout:
        bound = "" if bound_db is None else f" Their channel's bound: {bound_db:.1f} dB."
        print(f"{done.stdout}Emulated radios.{bound}")
    raise typer.Exit(done.returncode)
