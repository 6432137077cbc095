"""A schedule as a step file of BTS 8. drivers/EVIDENCE.md says where the format comes from."""

from __future__ import annotations

import re
import uuid
from datetime import datetime
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from drivers.scheduled import Schedule, Step

# The file's units for a volt, a second, an ampere and an ampere-hour.
VOLT, SECOND, AMPERE, AMPERE_HOUR = 10_000, 1000, 1000, 3_600_000
REST, END = 4, 6
# The types of step, each in charge and in discharge.
CURRENT, VOLTAGE, CURRENT_THEN_VOLTAGE = (1, 2), (3, 19), (7, 20)
PROTECTION_DELAY_S = 1.0  # so that a step which meets its end voltage at once ends as usual
IN_MILLIAMPERES = 103


def step_file(schedule: Schedule) -> str:
    """The file's text."""
    root = Element("root")
    config = SubElement(
        root,
        "config",
        type="Step File",
        version="17",
        client_version="BTS Client 8.0.0.478(2024.06.24)(R3)",
        date=f"{datetime.now():%Y%m%d%H%M%S}",
        Guid=str(uuid.uuid4()),
    )
    head = _values(config, "Head_Info", Operate=66, Scale=1)
    SubElement(head, "Start_Step", Value="1", Hide_Ctrl_Step="0")
    SubElement(head, "Creator", Value="soh-station")
    SubElement(head, "Remark", Value=re.sub("[^ -~]", "?", schedule.name)[:100])
    SubElement(head, "RateType", Value=str(IN_MILLIAMPERES))
    _add_protections(SubElement(config, "Whole_Prt"), schedule)
    listed = SubElement(config, "Step_Info", Num=str(len(schedule.steps) + 1))
    for number, step in enumerate([*schedule.steps, None], 1):
        kind = END if step is None else _kind(step)
        element = SubElement(listed, f"Step{number}", Step_ID=str(number), Step_Type=str(kind))
        if step is not None:
            _add_limits(SubElement(element, "Limit"), step)
    SubElement(SubElement(config, "SMBUS"), "SMBUS_Info", Num="0", AdjacentInterval="0")
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _kind(step: Step) -> int:
    kinds = CURRENT if not step.holds else VOLTAGE if step.follows else CURRENT_THEN_VOLTAGE
    return kinds[step.current_a < 0] if step.current_a else REST


def _add_protections(whole: Element, schedule: Schedule) -> None:
    main, most = SubElement(SubElement(whole, "Protect"), "Main"), schedule.max_current_a * AMPERE
    _values(main, "Volt", Upper=schedule.max_voltage_v * VOLT, Lower=schedule.min_voltage_v * VOLT)
    _values(main, "Curr", Upper=most, Lower=-most)
    SubElement(main, "Delay_Time", Value=_text(PROTECTION_DELAY_S * SECOND))
    _values(main, "Cap", Upper=schedule.max_charge_ah * AMPERE_HOUR)
    _values(SubElement(whole, "Record"), "Main", Time=schedule.row_s * SECOND)


def _add_limits(limit: Element, step: Step) -> None:
    voltage = (step.voltage_v or 0.0) * VOLT
    given = {
        "Curr": abs(step.current_a) * AMPERE,
        "Time": max(round(step.duration_s, 1), 0.1) * SECOND,  # a time of zero would be no limit
        "Volt" if step.holds else "Stop_Volt": voltage,
        "Stop_Curr": (step.until_a or 0.0) * AMPERE,
        "Cap": (step.until_ah or 0.0) * AMPERE_HOUR,
    }
    _values(limit, "Main", **{name: value for name, value in given.items() if value})


def _values(parent: Element, tag: str, **values: float) -> Element:
    element = SubElement(parent, tag)
    for name, value in values.items():
        SubElement(element, name, Value=_text(value))
    return element


def _text(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")
