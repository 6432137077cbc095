"""`station init`: write a bench file to start from."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from station.cli.common import say

METAVAR = "DRIVER[=RESOURCE]"


def init(
    file: Annotated[Path | None, typer.Argument(help="Default: bench.yaml, here.")] = None,
    cycler: Annotated[
        str | None,
        typer.Option(
            metavar=METAVAR,
            help="Such as keithley2460=TCPIP::HOST::5025::SOCKET. Default: simulated.",
        ),
    ] = None,
    supply: Annotated[
        str | None,
        typer.Option(metavar=METAVAR, help="With --load, in place of a cycler: siglent-spd1000x."),
    ] = None,
    load: Annotated[
        str | None, typer.Option(metavar=METAVAR, help="With --supply: such as rigol-dl3000.")
    ] = None,
    voltage_meter: Annotated[
        str | None, typer.Option(metavar=METAVAR, help="Such as hp34401a=COM3.")
    ] = None,
    temperature_meter: Annotated[
        str | None, typer.Option(metavar=METAVAR, help="A second meter, with a Pt100 sensor.")
    ] = None,
    default: Annotated[
        bool, typer.Option("--default", help="Write the bench that is used when none is named.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that exists.")] = False,
) -> None:
    """Write a commented bench file. No instrument is contacted."""
    from station.bench import configured_bench_path
    from station.bench.template import bench_text, check_choices
    from station.errors import InputError
    from station.files.atomic import write_text

    if default and file is not None:
        raise InputError("Give either a file or --default, not both.")
    path = configured_bench_path() if default else file or Path("bench.yaml")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists. Give another name, or --force to replace it.")
    if cycler == "supply-load" and supply is None and load is None:
        cycler, supply, load = None, "siglent-spd1000x", "siglent-sdl1000x"
    elif cycler is None and supply is None and load is None:
        cycler = "simulated"
    given = {
        "cycler": cycler,
        "supply": supply,
        "load": load,
        "voltage_meter": voltage_meter,
        "temperature_meter": temperature_meter,
    }
    instruments = {role: _keys(role, text) for role, text in given.items() if text is not None}
    check_choices(instruments)
    if default:
        with suppress(OSError):  # writing the file says what is wrong
            path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, bench_text(instruments))
    if instruments.get("cycler", {}).get("driver") == "simulated":
        task = "It names the simulator: put your instruments in it, then"
    elif any("" in keys.values() for keys in instruments.values()):
        task = "Fill in its empty values, then"
    else:
        task = "Now"
    command = "station doctor" if default else f'station doctor --bench "{path}"'
    say(f"Wrote {path}. {task} connect a cell and run: {command}")


def _keys(role: str, text: str) -> dict[str, str]:
    driver, _, resource = (part.strip() for part in text.partition("="))
    keys = {"driver": driver.lower()}
    if keys["driver"] != "simulated" or resource:
        keys["resource"] = resource
    if keys["driver"].startswith("generic-"):
        keys["commands"] = ""
    if keys["driver"] == "neware":
        if resource and "::" not in resource:
            keys["resource"] = f"TCPIP::{resource}::502::SOCKET"
        keys |= dict.fromkeys(("channels", "max_current_a", "step_folder"), "")
    if role == "temperature_meter":
        keys["sensor"] = "pt100"
    return keys
