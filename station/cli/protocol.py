"""`station protocol`: look at what is done to a cell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

from station.cli.common import CellOption, JsonOption, console, print_json, printable, say

if TYPE_CHECKING:
    from protocols import Protocol
    from protocols.stages import Stage
    from station.model import CellType

USUAL_ARRIVAL = 0.3  # the charge that new cells are shipped with
_CYCLE_CURRENTS = ("charge", "discharge", "hold_until")

app = typer.Typer(help="List and show protocols.")

ArrivalOption = Annotated[
    float | None,
    typer.Option(
        "--arrival-v",
        metavar="VOLTS",
        help="The cell's voltage at rest, for a protocol that begins as the cell arrives. "
        "Default: half charge.",
    ),
]


def planned(name: str, cell: CellType, arrival_v: float | None) -> tuple[Protocol, float]:
    """A protocol fitted to the cell type, and the charge of the cell that it is planned for."""
    from protocols import load_protocol
    from protocols.protocol import HALF_CHARGE
    from station.errors import InputError
    from station.model.resting_curve import RestingCurve
    from station.runner import fit_protocol
    from station.runner.sample_checks import is_within_window

    protocol, scaled = fit_protocol(load_protocol(name), cell)
    if arrival_v is not None and not is_within_window(arrival_v, cell.limits):
        raise InputError(
            f"--arrival-v {arrival_v:g} is outside the {cell.limits.min_voltage_v:g} to "
            f"{cell.limits.max_voltage_v:g} V of the {cell.name}. Give volts, and check --cell."
        )
    if scaled:
        say(scaled)
    if arrival_v is not None:
        if protocol.arrival is None:
            say(f"Protocol {protocol.name!r} first empties the cell, whatever its voltage.")
        return protocol, RestingCurve(cell).soc(arrival_v)
    if protocol.arrival is None:
        return protocol, USUAL_ARRIVAL
    say("These steps are for a cell at half charge. Give --arrival-v for any other.")
    return protocol, HALF_CHARGE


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
    arrival_v: ArrivalOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a protocol's stages in amperes for a cell type. Charge is positive."""
    from rich import box
    from rich.table import Table

    from protocols.stages import Phase, compile_stages
    from station.durations import spell_duration
    from station.model import load_cell_type
    from station.runner import expected_duration_s

    cell_type = load_cell_type(cell)
    protocol, soc = planned(name, cell_type, arrival_v)
    stages = compile_stages(protocol, cell_type, soc)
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
        total_s = sum(step.duration_s or 0.0 for step in steps)
        net_ah = sum(step.current_a * (step.duration_s or 0.0) for step in steps) / 3600
        out.print(f"The steps take {total_s:g} s and pass {net_ah:.3f} Ah net.")
    if protocol.cycle and protocol.cycle.leave_at:
        out.print(f"A whole cycle ends with a move to {100 * protocol.cycle.leave_at:g} %.")
    whole = spell_duration(expected_duration_s(protocol, cell_type, soc))
    out.print(
        f"The whole run takes about {whole} for a cell that arrives {100 * soc:.0f} % charged."
    )
    if protocol.has_checkpoints:
        first = spell_duration(expected_duration_s(protocol, cell_type, soc, first_result=True))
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
    if protocol.arrival:
        content["arrival"] = {"rest_s": protocol.arrival.rest_s}
    if cycle:
        content["cycle"] = {
            f"{key}_a": getattr(cycle, key).amperes(capacity_ah) for key in _CYCLE_CURRENTS
        } | cycle.model_dump(exclude=set(_CYCLE_CURRENTS))
    return content
