"""The `station` command.

A command's module is imported to list it in `--help`, so it keeps heavy imports inside the command.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from station.cli.common import Status, complain
from station.cli.help import Command, Group
from station.cli.streams import tolerant_streams

# Help heading -> command name -> "module:name" of a function, or of a Typer for a command group.
COMMANDS: dict[str, dict[str, str]] = {
    "Test cells": {
        "demo": "demo:demo",
        "reference": "cells:reference",
        "test": "cells:test",
        "capacity": "capacity:capacity",
        "voltage": "resting:voltage",
        "reject": "resting:reject",
        "run": "run:run",
        "serve": "serve:serve",
        "collect": "collect:collect",
        "type-reference": "type_reference:app",
    },
    "Sort cells into packs": {
        "labels": "labels:labels",
        "grade": "packs:grade",
        "pack": "packs:pack",
        "unpack": "packs:unpack",
    },
    "Set up a bench": {
        "init": "init:init",
        "doctor": "doctor:doctor",
        "emulate": "emulate:emulate",
    },
    "Results and files": {
        "cells": "cell_list:cells",
        "history": "cells:history",
        "report": "report:report",
        "estimate": "estimate:estimate",
        "convert": "convert:convert",
        "import": "import_:app",
        "record-capacity": "record_capacity:record_capacity",
        "withdraw": "mend:withdraw",
        "correct-serial": "mend:correct_serial",
        "set-lot": "mend:set_lot",
        "export": "export:app",
        "reestimate": "reestimate:reestimate",
        "archive": "archive:app",
    },
    "Protocols and models": {
        "protocol": "protocol:app",
        "design": "design:design",
        "cell-type": "cell_type:cell_type",
        "calibrate": "calibrate:calibrate",
        "learn": "learn:learn",
        "reproduce": "reproduce:reproduce",
    },
}  # fmt: skip


def main(args: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit status."""
    # The matrices are small: more threads only take the cores from the channels.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    first = next(iter(sys.argv[1:] if args is None else args), None)
    with tolerant_streams():
        try:
            _run(first, args)
        except SystemExit as end:
            return int(end.code or 0)
        except KeyboardInterrupt:
            return Status.STOPPED
        except Exception as error:
            if (status := _status_of(error)) is None:
                raise
            complain(str(error))
            return status
    return Status.DONE


def _run(first: str | None, args: Sequence[str] | None) -> None:
    try:
        # Windows shells leave wildcards to the program. Only file lists want them expanded.
        _application(first)(args, prog_name="station", windows_expand_args=first == "estimate")
    except SystemExit:
        sys.stdout.flush()  # here, so that results which cannot be written are a fault
        raise


def _status_of(error: Exception) -> Status | None:
    """The exit status for an error that users are meant to see; None for a bug."""
    from drivers import InstrumentError
    from station.errors import InputError, StationFault

    if isinstance(error, InputError):
        return Status.REFUSED
    return Status.FAULT if isinstance(error, StationFault | InstrumentError) else None


def _application(wanted: str | None) -> typer.Typer:
    """The application with the wanted command alone, or with all where that is not one."""
    app = typer.Typer(
        cls=Group,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"max_content_width": 100},
    )
    app.callback()(_root)
    known = any(wanted in commands for commands in COMMANDS.values())
    for heading, commands in COMMANDS.items():
        for name, target in commands.items():
            if known and name != wanted:
                continue
            module, attribute = target.split(":")
            command = getattr(import_module(f"station.cli.{module}"), attribute)
            if isinstance(command, typer.Typer):
                for each in command.registered_commands:
                    each.cls = Command
                app.add_typer(
                    command, name=name, cls=Group, rich_help_panel=heading, no_args_is_help=True
                )
            else:
                app.command(name, cls=Command, rich_help_panel=heading)(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"soh-station {version('soh-station')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Tell how healthy a lithium-ion cell is from a short test. Start with `station demo`."""
