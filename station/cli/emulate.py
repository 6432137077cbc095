"""`station emulate`: instruments on loopback, with simulated cells behind them."""

from __future__ import annotations

import json
import signal
import threading
import time
from contextlib import ExitStack, suppress
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from station.cli.common import say

if TYPE_CHECKING:
    from sim_backend.emulators import Rig

STATE_PERIOD_S = 0.05
MAX_CHANNELS = 128


def emulate(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL",
            help="keithley2460, keithley2461, keithley2450, keysight-rp7900, keysight-n6974a, "
            "ngu201, neware, ebc-a20, ebc-a40l, supply-load (Siglent) or supply-load-rigol.",
        ),
    ],
    write_bench: Annotated[
        Path, typer.Option(metavar="FILE", help="Write a bench file that reaches the emulators.")
    ],
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep what the cell really sees in this JSON file."),
    ] = None,
    speed: Annotated[float, typer.Option(help="Run this many times as fast as real time.")] = 1.0,
    channels: Annotated[
        int, typer.Option(min=1, max=MAX_CHANNELS, help="Each has its own instruments and cell.")
    ] = 1,
    voltage_meter: Annotated[
        str | None,
        typer.Option(
            metavar="MODEL", help="keysight-34461a, keysight-34465a, dmm6500 or hp34401a."
        ),
    ] = None,
    temperature_meter: Annotated[
        str | None,
        typer.Option(metavar="MODEL", help="keysight-34461a, keysight-34465a or dmm6500."),
    ] = None,
    soc: Annotated[float, typer.Option(help="How full each cell is when put in, 0 to 1.")] = 0.1,
    age: Annotated[
        str, typer.Option(metavar="TEXT", help="The age of cells that --sim-age gives no other.")
    ] = "",
    cell_model: Annotated[
        str, typer.Option(metavar="NAME", help="dfn, or circuit: quick, but its SOH means nothing.")
    ] = "dfn",
    cell_capacity: Annotated[
        float | None,
        typer.Option(metavar="AH", help="The capacity of a circuit cell. Default: 5."),
    ] = None,
    variant: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Another way in which a real unit may behave, such as clamps. May be repeated.",
        ),
    ] = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND[,KEY=VALUE]",
            help="A fault of every channel, such as open_sense,delay_s=30. May be repeated.",
        ),
    ] = None,
) -> None:
    """Serve emulated instruments, with a simulated cell attached, until Ctrl-C."""
    from sim_backend.emulators import Fault, Rig
    from station.errors import InputError
    from station.files.atomic import write_text

    if state is not None and state.resolve() == write_bench.resolve():
        raise InputError("--write-bench and --state name the same file. Give each its own.")
    if cell_capacity is not None and cell_model != "circuit":
        raise InputError("--cell-capacity is for the circuit cell. Add --cell-model circuit.")
    _check_replaceable(write_bench, b"emulator_control")
    if state is not None:
        _check_replaceable(state, b'"output"')
    with ExitStack() as running:
        try:
            faults = [Fault.parse(text) for text in fault or ()]
            rigs: dict[str, Rig] = {}
            for number in range(1, channels + 1):
                rig = running.enter_context(
                    Rig(
                        model,
                        voltage_meter=voltage_meter,
                        temperature_meter=temperature_meter,
                        cell=cell_model,
                        soc=soc,
                        age=age,
                        speed=speed,
                        number=number,
                        capacity_ah=cell_capacity,
                        variants=variant or (),
                        beside=next(iter(rigs.values()), None),
                    )
                )
                rigs[rig.name or str(number)] = rig
            for rig, each in product(rigs.values(), faults):
                rig.inject(each)
        except ValueError as error:
            raise InputError(f"Cannot emulate that: {error}.") from None
        stop = threading.Event()
        previous = signal.signal(signal.SIGTERM, lambda *_: stop.set())
        running.callback(signal.signal, signal.SIGTERM, previous)
        if state is not None:
            write_text(state, _state_text(rigs))
        write_text(write_bench, _bench_text(model, speed, rigs))
        say(f"Emulating {model}. Use it with --bench {write_bench}. Ctrl-C ends it.")
        while not stop.is_set():
            time.sleep(STATE_PERIOD_S)
            text = _state_text(rigs)  # this also keeps the cells up to date
            if state is not None:
                _refresh(state, text)


def _check_replaceable(path: Path, mark: bytes) -> None:
    """A real bench's file, say, must not be lost to a slip of the hand."""
    from station.errors import InputError

    with suppress(OSError):
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if mark not in file.read(65536):
                    raise InputError(
                        f"{path} exists and was not written by `station emulate`. "
                        "Give another name, or delete it."
                    )


def _bench_text(model: str, speed: float, rigs: dict[str, Rig]) -> str:
    import yaml

    bench: dict[str, Any] = {"name": f"emulated {model}", "clock_rate": speed}
    first = next(iter(rigs.values()))
    if len(rigs) == 1 or first.name:
        bench |= first.bench_channel()
        if first.name:
            lasts = {name.rpartition("-")[0]: name.rpartition("-")[2] for name in rigs}
            spans = (f"{unit}-1..{last}" for unit, last in lasts.items())
            bench["cycler"]["channels"] = ", ".join(spans)
    else:
        bench["channels"] = {name: rig.bench_channel() for name, rig in rigs.items()}
    heading = "# Written by `station emulate`, and good for as long as that runs.\n"
    return heading + yaml.safe_dump(bench, sort_keys=False, width=200)


def _state_text(rigs: dict[str, Rig]) -> str:
    states = {name: rig.state() for name, rig in rigs.items()}
    return (
        json.dumps(next(iter(states.values())) | ({"channels": states} if len(states) > 1 else {}))
        + "\n"
    )


def _refresh(path: Path, text: str) -> None:
    """Replace the file whole, without waiting for the disk as `write_text` does."""
    partial = path.with_name(f".{path.name}.partial")
    # Windows refuses while a reader has the file open. The next turn comes soon.
    with suppress(OSError):
        partial.write_text(text, encoding="utf-8")
        partial.replace(path)
