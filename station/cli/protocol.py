"""`station protocol`: look at what is done to a cell."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import CellOption, JsonOption, console, print_json, printable

if TYPE_CHECKING:
    from protocols import Protocol
    from protocols.stages import Stage
    from station.model import CellType

_CYCLE_CURRENTS = ("charge", "discharge", "hold_until")

app = typer.Typer(help="List and show protocols.")


@app.command("list")
def list_protocols(as_json: JsonOption = False) -> None:
    """List the shipped protocols."""
    from protocols import load_protocol, shipped_names

    for name in shipped_names():
        protocol = load_protocol(name)
        seconds, description = protocol.duration_s, protocol.description
        if as_json:
            print_json({"name": name, "duration_s": seconds, "description": description})
        else:
            print(f"{name:<10}{seconds:>6g} s of steps  {description}")


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A shipped protocol or a YAML file.")] = "default",
    cell: CellOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a protocol's stages in amperes for a cell type. Charge is positive."""
    from rich import box
    from rich.table import Table

    from protocols import load_protocol
    from protocols.stages import Phase, compile_stages
    from station.durations import spell_duration
    from station.model import load_cell_type
    from station.runner import expected_duration_s, fit_protocol

    cell_type = load_cell_type(cell)
    protocol, note = fit_protocol(load_protocol(name), cell_type)
    if note:
        print(printable(note), file=sys.stderr)
    stages = compile_stages(protocol, cell_type)
    steps = [stage for stage in stages if stage.phase is Phase.EXCITATION]
    if as_json:
        print_json(_content(protocol, cell_type, steps))
        return
    out = console()
    out.print(printable(f"{protocol.name}, for {cell_type.name}. {protocol.description}"))
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("Stage")
    for heading in ("Current / A", "C-rate"):
        table.add_column(heading, justify="right")
    table.add_column("Ends")
    for stage in stages:
        c_rate = stage.current_a / cell_type.nominal_capacity_ah
        label = stage.name.removeprefix("the ").capitalize()
        table.add_row(label, f"{stage.current_a:.3f}", f"{c_rate:.2f}", _ending(stage))
    out.print(table)
    if protocol.is_timed:
        net_ah = sum(a * s for a, s in protocol.excitation(cell_type.nominal_capacity_ah)) / 3600
        out.print(f"The steps take {protocol.duration_s:g} s and pass {net_ah:.3f} Ah net.")
    if protocol.cycle and protocol.cycle.leave_at:
        out.print(f"A whole cycle ends with a recharge to {100 * protocol.cycle.leave_at:g} %.")
    whole = spell_duration(expected_duration_s(protocol, cell_type))
    out.print(f"The whole run takes about {whole} for a cell that arrives 30 % charged.")
    if protocol.has_checkpoints:
        first = spell_duration(expected_duration_s(protocol, cell_type, first_result=True))
        out.print(f"A test can end at its first result, after about {first}.")
    out.print(f"Hash {protocol.content_hash[:12]}.")


def _ending(stage: Stage) -> str:
    ends = {
        "after {:g} s": stage.duration_s,
        "at {:g} V": stage.until_voltage_v,
        "at {:g} A": stage.until_current_a,
        "after {:g} Ah": stage.until_charge_ah,
    }
    text = " or ".join(words.format(value) for words, value in ends.items() if value is not None)
    return f"{text}, holding {stage.voltage_v:g} V" if stage.holds else text


def _content(protocol: Protocol, cell: CellType, steps: list[Stage]) -> dict[str, object]:
    """The protocol for `--json`. A step has only the ends that it uses, besides `duration_s`."""
    capacity_ah, plan, cycle = cell.nominal_capacity_ah, protocol.conditioning, protocol.cycle

    def step_content(step: Stage) -> dict[str, float | None]:
        ends = {
            "hold_voltage_v": step.voltage_v if step.holds else None,
            "until_voltage_v": step.until_voltage_v,
            "until_current_a": step.until_current_a,
            "until_charge_ah": step.until_charge_ah,
        }
        used = {key: value for key, value in ends.items() if value is not None}
        return {"current_a": step.current_a, "duration_s": step.duration_s} | used

    content: dict[str, object] = {
        "name": protocol.name,
        "description": protocol.description,
        "hash": protocol.content_hash,
        "cell_type": cell.name,
        "sample_period_s": protocol.sample_period_s,
        "conditioning": {
            "discharge_a": plan.discharge.amperes(capacity_ah),
            "hold_voltage_v": cell.limits.min_voltage_v,
            "hold_until_a": plan.hold_until.amperes(capacity_ah),
            "max_hold_s": plan.max_hold_s,
            "rest_s": plan.rest_s,
        },
        "steps": [step_content(step) for step in steps],
    }
    if cycle:
        content["cycle"] = {
            f"{key}_a": getattr(cycle, key).amperes(capacity_ah) for key in _CYCLE_CURRENTS
        } | cycle.model_dump(exclude=set(_CYCLE_CURRENTS))
    return content
