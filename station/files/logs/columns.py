"""What cyclers call their columns and units.

A heading is compared without case, spaces or punctuation, so `Test_Time(s)`, `Test Time / s` and
`test time [s]` are one heading. A new make of cycler usually needs only a name added here.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

from protocols.errors import InputError, suggestion
from protocols.userfiles.usertext import shown
from station.files.logs.options import ReadOptions


def _units(*spellings: str) -> dict[str, str]:
    """Each spelling mapped to its unit, which is the first word of its group."""
    return {word.casefold(): group.split()[0] for group in spellings for word in group.split()}


_TIME_UNITS = _units(
    "s sec secs second seconds ssxxx",
    "ms msec millisecond milliseconds",
    "min mins minute minutes",
    "h hr hrs hour hours decimalhours",
    "d day days",
    "clock hms hmins hhmmss hhmmssxxx hhmmssms hminsms hmsms dhms hoursinhhmmssxxx",
)
_VOLTAGE_UNITS = _units("V volt volts vvsref", "mV millivolt millivolts", "uV microvolts")
UNITS = {
    "time": _TIME_UNITS,
    "step_time": _TIME_UNITS,
    "current": _units("A amp amps ampere amperes", "mA milliamp milliamps milliampere", "uA"),
    "voltage": _VOLTAGE_UNITS,
    "counter_electrode": _VOLTAGE_UNITS,
    "second_cell": _VOLTAGE_UNITS,
    "temperature": _units("C degc oc celsius degreec degreesc", "K kelvin", "F degf fahrenheit"),
    "capacity": _units("Ah ahr", "mAh mahr"),
    "stamp": _units("s second seconds", "clock hminsms"),
    "step": _units("1"),
    "state": {},
}
SCALES = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0, "clock": 1.0}
SCALES |= {"uA": 1e-6, "mA": 1e-3, "A": 1.0, "uV": 1e-6, "mV": 1e-3, "V": 1.0}
SCALES |= {"mAh": 1e-3, "Ah": 1.0}

# Best first. `name=unit` implies its unit; `name+` counts only with a unit after it.
_NAMES = {
    "time": """testtime totaltime cumulativetime progtime programtime programduration runtime
        elapsedtime timeelapsed elapsed test+ 总时间 测试时间 programmdauer progzeit progrzeit time
        relativetime recordtime 时间 相对时间 zeit t seconds=s secs=s sec=s minutes=min hours=h
        milliseconds=ms""",
    "step_time": "steptime stepduration tstep statetime schrittdauer schrittzeit 工步时间 step+",
    "current": """current amps=A mamps=mA cellcurrent batterycurrent channelcurrent currentmeasured
        measuredcurrent batcurrent curr cur 电流 strom amperes=A milliamps=mA icell ibatt ibat i
        im avgamps=A currentnow=uA""",
    "voltage": """voltage volts=V cellvoltage batteryvoltage terminalvoltage channelvoltage
        voltagemeasured measuredvoltage ecell eweece ewe potential volt vol+ 电压 spannung
        batvoltage millivolts=mV vcell ucell vbatt vbat ubatt ubat u v e+ vf voltagenow=uV
        cell1volts=V cell1voltage workingelectrodepotential cathodepotential""",
    "counter_electrode": "ece counterelectrodepotential anodepotential",
    "second_cell": "cell2volts=V cell2voltage",
    "capacity": """netcapacity qqo amphr=Ah mamphr=mAh ahaccu=Ah ah capacity cap 容量
        stepcumulativecapacity chargecapacity chargingcapacity ahstep=Ah""",
    "stamp": """unixtime datetime datetimeisostring dateandtime dpttime dpt timestamp realtime
        absolutetime systemtime systime zeitstempel 绝对时间 date""",
    "step": "stepcount stepnumber stepindex stepid step steps ns line schritt schrittnr 工步号",
    "state": "steptype command status md state stepstate mode stepname zustand 工步类型 状态",
}
_LABEL = re.compile(
    "(test|cell|channel|chl|slot|slave|serial|barcode)(id|no|nr|num|number|index|name)?|"
    "(battery|sample|device)(id|name)|通道号?|条码"
)
_NUMBERED, _NUMBERED_RANK = ("time", "date", "curr", "volt"), 100
CLOCKS = ("time", "step_time", "stamp")
_TRAILING_UNIT = re.compile(r"[(\[/_ #]\s*([^(\[/_ #]+?)\s*[)\]]?$")


@dataclass(frozen=True)
class Column:
    """A recognised column. `unit` is None where the file does not give it."""

    index: int
    heading: str
    unit: str | None


@lru_cache(maxsize=4096)
def key_of(heading: str) -> str:
    """A heading without case, spaces or punctuation."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("\u03bc", "u")
    text = re.sub("[?\ufffd]+(?=[av]\\b)", "u", text)  # a micro sign lost on the way
    return re.sub(r"[\W_]", "", text)


@cache
def _known() -> dict[str, tuple[str, int, str | None]]:
    """Each heading's role, rank and unit."""
    known: dict[str, tuple[str, int, str | None]] = {}
    for role, names in _NAMES.items():
        for rank, entry in enumerate(names.split()):
            name, _, implied = entry.rstrip("+").partition("=")
            if not entry.endswith("+"):
                known.setdefault(name, (role, rank, implied or None))
            for spelling, unit in UNITS[role].items():
                known.setdefault(name + spelling, (role, rank, unit))
    return known


def _meaning(heading: str) -> tuple[str, int, str | None] | None:
    if heading.startswith("|"):  # BioLogic's |I| and |Ewe| are an impedance scan's amplitudes
        return None
    key = key_of(heading)
    if key in _known():
        return _known()[key]
    # A numbered heading, such as Time_1, comes after every plain one.
    name = re.sub(r"\d+", "", key, count=1)
    if name[:4] in _NUMBERED and (meaning := _known().get(name)):
        return meaning[0], meaning[1] + _NUMBERED_RANK, meaning[2]
    return None


def unit_of(role: str, heading: str) -> str | None:
    """The unit at the end of any heading."""
    match = _TRAILING_UNIT.search(unicodedata.normalize("NFKC", heading).strip())
    return UNITS[role].get(key_of(match[1])) if match else None


def candidates(headings: Sequence[str], options: ReadOptions) -> dict[str, list[Column]]:
    """The best columns for each role that has any: the user's choice, or else by name."""
    return {role: ranks[min(ranks)] for role, ranks in _ranked(headings, options).items()}


def _ranked(
    headings: Sequence[str], options: ReadOptions
) -> dict[str, dict[tuple[int, ...], list[Column]]]:
    chosen = _chosen(options)
    meanings = [_meaning(heading.strip()) for heading in headings]
    clocks = sum(meaning is not None and meaning[0] in ("time", "stamp") for meaning in meanings)
    ranked: dict[str, dict[tuple[int, ...], list[Column]]] = {}
    for index, heading in enumerate(cell.strip() for cell in headings):
        role = next((r for r, name in chosen.items() if key_of(name) == key_of(heading)), None)
        # Beside another clock, a bare T is a temperature.
        meaning = None if heading == "T" and clocks > 1 else meanings[index]
        if role:
            exact = heading == chosen[role]
            unit = meaning[2] if meaning and meaning[0] == role else unit_of(role, heading)
            meaning = role, -exact, unit
        if meaning and (role or meaning[0] not in chosen):
            rank = (meaning[1],) if role else _rank(heading, *meaning)
            column = Column(index, heading, meaning[2])
            ranked.setdefault(meaning[0], {}).setdefault(rank, []).append(column)
    return ranked


def _rank(heading: str, role: str, place: int, unit: str | None) -> tuple[int, ...]:
    """Lowest is best. `place` is that of the heading's name in its role's list.

    A unit counts for more than the name, except that a clock called total beats any other, and
    one called only by its unit comes last. BioLogic's <I> is a mean, and second to its I.
    """
    group = sum(place >= _known()[name][1] for name in ("time", "seconds")) if role == "time" else 0
    bare = unit is None and role in ("time", "current", "voltage")
    return place >= _NUMBERED_RANK, group, bare, place, "<" in heading


def label_columns(headings: Sequence[str], options: ReadOptions) -> dict[str, Column]:
    """The columns that may say which cell or test a row is of, each under a role of its own."""
    chosen = key_of(options.only.partition("=")[0]) if options.only else None
    return {
        f"label {index}": Column(index, heading.strip(), None)
        for index, heading in enumerate(headings)
        if key_of(heading) == chosen or _LABEL.fullmatch(key_of(heading))
    }


def rival_notes(
    headings: Sequence[str], used: dict[str, Column], options: ReadOptions
) -> list[str]:
    """Which column was used, wherever another had a claim. Most logs have a second clock."""
    notes = []
    for role, ranks in _ranked(headings, options).items():
        rivals = [shown(c.heading) for rank in sorted(ranks)[1:] for c in ranks[rank]]
        doubtful = role in ("current", "voltage") or (role == "time" and not used[role].unit)
        if rivals and doubtful and role not in _chosen(options):
            notes.append(
                f"The {role} is from {shown(used[role].heading)}. Not used: {', '.join(rivals)}. "
                f"To choose, give --{role}-column."
            )
    return notes


def lacking(found: dict[str, list[Column]], options: ReadOptions) -> list[str]:
    """The roles without which a row is not a log's header."""
    missing = [] if any(role in found for role in CLOCKS) else ["time"]
    wanted = ["current", "voltage", *_chosen(options)]
    if key_of(options.temperature_column or "") == "none":
        wanted.remove("temperature")
    return list(dict.fromkeys(missing + [role for role in wanted if role not in found]))


def choose(headings: Sequence[str], options: ReadOptions, name: str) -> dict[str, Column]:
    """The column for each role, or a refusal that says which is missing or doubtful."""
    found = candidates(headings, options)
    present = [heading.strip() for heading in headings if heading.strip()]
    if missing := lacking(found, options):
        role, listed = missing[0], ", ".join(map(shown, present[:30]))
        if asked := _chosen(options).get(role):
            near = suggestion(asked, present) or f" Its columns are {listed}."
            raise InputError(f"{name} has no column {shown(asked)}.{near}")
        raise InputError(
            f"{name} has no {role} column among {listed}. Name it with --{role}-column, or head "
            "the columns 'Test Time / s', 'Current / A' and 'Voltage / V'."
        )
    for role in ("time", "current", "voltage"):
        # The same quantity in two units, or as a number and a clock, is no conflict.
        if len(same := found.get(role, [])) > len({column.unit for column in same}):
            raise InputError(
                f"{name} has several {role} columns: {', '.join(shown(c.heading) for c in same)}. "
                f"Choose one with --{role}-column, renaming it if they share a name."
            )
    return {role: columns[0] for role, columns in found.items()}


def _chosen(options: ReadOptions) -> dict[str, str]:
    roles = ("time", "current", "voltage", "temperature")
    return {role: name for role in roles if (name := getattr(options, f"{role}_column"))}


@lru_cache(maxsize=256)
def direction_of(state: str) -> int:
    """1 for a step type that charges, -1 for one that discharges, else 0."""
    key = key_of(state)
    if key == "d" or re.search("dch|disch|entlad|^ela$|^d(cc|cv|rate)$|放电", key):
        return -1
    return 1 if key == "c" or re.search("chg|^cha$|charg|^lad|^c(cc|cv)$|充电", key) else 0
