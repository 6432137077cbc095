"""One emulated channel: a cell, its cycler and its meters, each on its own link."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

from drivers import Clock
from sim_backend.ageing import Ageing
from sim_backend.cell import SimulatedCell, fold_serial
from sim_backend.circuit import CircuitCell
from sim_backend.emulators import control, shared_clock
from sim_backend.emulators.bts import BtsServer
from sim_backend.emulators.ebc import EbcA20, EbcA40L, FrameServer
from sim_backend.emulators.faults import OF_THE_CELL, Fault
from sim_backend.emulators.holder import Holder
from sim_backend.emulators.instrument import Instrument
from sim_backend.emulators.keithley_smu import Keithley2450, Keithley2460, Keithley2461
from sim_backend.emulators.keysight_source import KeysightN6974A, KeysightRP7900
from sim_backend.emulators.links import LOOPBACK, Listener, SerialLink, SocketLink
from sim_backend.emulators.loads import RigolDl3021, SiglentSdl1020X
from sim_backend.emulators.meters import Dmm6500, Hp34401A, Keysight34461A, Keysight34465A
from sim_backend.emulators.neware import NewareChannel
from sim_backend.emulators.ngu import Ngu201
from sim_backend.emulators.pair import Pair
from sim_backend.emulators.source import Source
from sim_backend.emulators.supplies import RigolDp811, SiglentSpd1305X
from sim_backend.pacing import PacedClock
from sim_backend.terminals import Cell

T = TypeVar("T")

# Each model's emulators by role, with the driver that a bench file names for each.
CYCLERS: dict[str, dict[str, tuple[type[Source], str]]] = {
    "keithley2460": {"cycler": (Keithley2460, "keithley2460")},
    "keithley2461": {"cycler": (Keithley2461, "keithley2461")},
    "keithley2450": {"cycler": (Keithley2450, "keithley2460")},
    "keysight-rp7900": {"cycler": (KeysightRP7900, "keysight-rp7900")},
    "keysight-n6974a": {"cycler": (KeysightN6974A, "keysight-rp7900")},
    "ngu201": {"cycler": (Ngu201, "ngu201")},
    "ebc-a20": {"cycler": (EbcA20, "ebc-a20")},
    "ebc-a40l": {"cycler": (EbcA40L, "ebc-a40l")},
    "neware": {"cycler": (NewareChannel, "neware")},
    "supply-load": {
        "supply": (SiglentSpd1305X, "siglent-spd1000x"),
        "load": (SiglentSdl1020X, "siglent-sdl1000x"),
    },
    "supply-load-rigol": {
        "supply": (RigolDp811, "rigol-dp800"),
        "load": (RigolDl3021, "rigol-dl3000"),
    },
}
THERMOMETERS: dict[str, type[Instrument]] = {
    "keysight-34461a": Keysight34461A,
    "keysight-34465a": Keysight34465A,
    "dmm6500": Dmm6500,
}
METERS = {
    "voltage_meter": THERMOMETERS | {"hp34401a": Hp34401A},
    "temperature_meter": THERMOMETERS,
}
LINKS: dict[type[Instrument], Callable[[Any], Any]] = {
    Hp34401A: SerialLink,
    EbcA20: FrameServer,
    EbcA40L: FrameServer,
}
CELLS: dict[str, Callable[..., Cell]] = {"dfn": SimulatedCell, "circuit": CircuitCell}
MIN_SPEED, MAX_SPEED = 0.01, 1000


def variants_of(model: str) -> list[str]:
    """The variants of a cycler's or a meter's emulator."""
    kinds: list[type[Instrument]] = [kind for kind, _ in CYCLERS.get(model, {}).values()]
    kinds = kinds or [_choose(METERS["voltage_meter"], model, "model")]
    return list(dict.fromkeys(variant for kind in kinds for variant in kind.variants))


class Rig:
    """Listens from the moment it is made until it is closed. Raises `ValueError`.

    Each cell goes in relaxed at `soc`, and at `age` unless it is given another. The rig's time
    runs `speed` times as fast as the host's, or is `clock`'s. `number` sets the instruments'
    serials, and with them their offset and gain errors; `seed` fixes their noise. `capacity_ah`
    sizes a `circuit` cell, and `variants` are from `variants_of` its models. A Neware is a
    channel of its own BTS server, or of that of the rig that it is `beside`.
    """

    def __init__(
        self,
        cycler: str,
        *,
        voltage_meter: str | None = None,
        temperature_meter: str | None = None,
        cell: str = "dfn",
        soc: float = 0.1,
        age: str = "",
        speed: float = 1.0,
        clock: Clock | None = None,
        number: int = 1,
        seed: int | None = None,
        capacity_ah: float | None = None,
        variants: Collection[str] = (),
        beside: Rig | None = None,
    ) -> None:
        if not MIN_SPEED <= speed <= MAX_SPEED:
            raise ValueError(f"the speed must be from {MIN_SPEED} to {MAX_SPEED}, not {speed:g}")
        units = _choose(CYCLERS, cycler, "cycler")
        wanted = {"voltage_meter": voltage_meter, "temperature_meter": temperature_meter}
        named = {role: name for role, name in wanted.items() if name is not None}
        meters = {role: _choose(METERS[role], name, role) for role, name in named.items()}
        self._drivers = {role: driver for role, (_, driver) in units.items()} | named
        known = {name: name for model in (cycler, *named.values()) for name in variants_of(model)}
        chosen = {_choose(known, name, "variant of these instruments") for name in variants}
        self._make_cell = partial(_choose(CELLS, cell, "cell model"), soc=soc)
        if capacity_ah is not None:
            if cell != "circuit":
                raise ValueError("only the circuit cell model comes in other capacities")
            self._make_cell = partial(self._make_cell, capacity_ah=capacity_ah)
        self._own_ageing = Ageing.parse(age)
        self._serial, self._ageing = f"EMU-CELL-{number}", self._own_ageing
        first = self._make_cell(self._serial, self._ageing)
        clock = clock or PacedClock(speed, shared_clock.PATIENCE_S)
        self._holder = holder = Holder(first, clock, speed, chosen)
        sources = {
            role: kind(holder, role, f"EMU{number:03d}{role[0].upper()}", seed)
            for role, (kind, _) in units.items()
        }
        self._pair = None if "cycler" in sources else Pair(**sources)
        holder.source = self._pair or sources["cycler"]
        self._instruments: dict[str, Instrument] = dict(sources)
        for role, meter in meters.items():
            self._instruments[role] = meter(holder, role, f"EMU{number:03d}{role[0].upper()}", seed)
        self._resources: dict[str, str] = {}
        self.bts: BtsServer | None = beside.bts if beside else None
        self._keys: dict[str, Any] = {}  # the cycler's own, in a bench file
        with ExitStack() as opened:
            self._listen(opened)
            self._opened = opened.pop_all()

    def _listen(self, opened: ExitStack) -> None:
        for role, instrument in self._instruments.items():
            if isinstance(instrument, NewareChannel):
                link = self.bts = self.bts or opened.enter_context(closing(BtsServer()))
                self._keys = link.join(instrument)
            else:
                link = LINKS.get(type(instrument), SocketLink)(instrument)
                opened.callback(link.close)
            self._resources[role] = link.resource
        timekeeper = Listener(partial(shared_clock.serve, self._holder.clock, self._holder.speed))
        opened.callback(timekeeper.close)
        controls = self.bts.controls if self.bts else {}
        calls: dict[str, Callable[..., object]] = {
            "clock_port": lambda: timekeeper.port,
            "insert_cell": self.insert_cell,
            "inject": lambda **fields: self.inject(Fault(**fields)),
            "clear_faults": self.clear_faults,
            "state": self.state,
            "control_of": lambda channel: _choose(controls, channel, "channel of this emulator"),
        }
        listener = Listener(partial(control.serve, calls))
        opened.callback(listener.close)
        self.control_address = f"{LOOPBACK}:{listener.port}"
        controls[self.name] = self.control_address

    def close(self) -> None:
        self._holder.closed.set()
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def name(self) -> str:
        """A Neware channel's name, as BTS numbers it. Other rigs have none."""
        return str(self._keys.get("channels", ""))

    def resource(self, role: str = "cycler") -> str:
        """The VISA resource, or the serial port, of the instrument in this role."""
        return _choose(self._resources, role, "role on this rig")

    def bench_channel(self) -> dict[str, Any]:
        """This rig as a channel of a bench file."""
        channel: dict[str, Any] = {
            role: {"driver": driver, "resource": self.resource(role)}
            for role, driver in self._drivers.items()
        }
        if self._keys:
            channel["cycler"] |= self._keys
        if "temperature_meter" in channel:
            channel["temperature_meter"]["sensor"] = "pt100"
        return channel | {"emulator_control": self.control_address}

    def send(self, role: str, message: str) -> str | None:
        """Give an instrument a message directly, bypassing its link, and return any reply."""
        instrument = _choose(self._instruments, role, "role on this rig")
        return instrument.execute(message, instrument.panel)

    def received(self, role: str = "cycler") -> list[str]:
        """The last thousand messages that came over an instrument's link."""
        return list(_choose(self._instruments, role, "role on this rig").received)

    def state(self) -> dict[str, Any]:
        """What the cell really sees, and the extremes since it was put in."""
        holder = self._holder
        with holder.lock:
            holder.catch_up()
            seen = holder.cell_state()
            return {
                "output": holder.source.is_live,
                **({"both_on": self._pair.were_both_on} if self._pair else {}),
                **vars(seen),
                "serial": self._serial,
                "time_s": holder.now_s,
                "changed_at_s": holder.changed_at_s,
                **vars(holder.history),
            }

    def changes(self) -> list[tuple[float, float, float]]:
        """Time, true current and true voltage just after the last thousand changes of drive."""
        self.state()
        with self._holder.lock:
            return list(self._holder.changes)

    def insert_cell(self, serial: str, age: str | None = None, soc: float | None = None) -> None:
        """Put in that serial's cell at that age and charge (`None`: the rig's own).

        A cell that is already in stays as it is, unless `soc` is given.
        """
        ageing = self._own_ageing if age is None else Ageing.parse(age)
        is_in = (fold_serial(serial), ageing) == (fold_serial(self._serial), self._ageing)
        if self.bts and self.state()["output"]:
            return  # the test that is running keeps its cell
        if soc is not None or not is_in:
            cell = self._make_cell(serial, ageing, **({} if soc is None else {"soc": soc}))
            with self._holder.lock:
                self._holder.catch_up()
                self._holder.insert(cell)
                self._serial, self._ageing = serial, ageing

    def inject(self, fault: Fault) -> None:
        """A fault of the cycler, where that is a supply and a load, is given to each."""
        if fault.target == "cycler" and self._pair and fault.kind not in OF_THE_CELL:
            for role in ("supply", "load"):
                self.inject(replace(fault, target=role))
        elif fault.target == "cycler" or fault.target in self._instruments:
            self._change_faults(partial(self._holder.faults.add, fault))
        else:
            raise ValueError(f"the fault's target is a {fault.target}, and there is none; add one")

    def clear_faults(self) -> None:
        self._change_faults(self._holder.faults.clear)

    def _change_faults(self, change: Callable[[], None]) -> None:
        with self._holder.lock:
            self._holder.catch_up()
            self._holder.cell_state()
            change()
            self._holder.catch_up()


def _choose(choices: Mapping[str, T], name: str, what: str) -> T:
    if name not in choices:
        raise ValueError(f"{name!r} is not a {what.replace('_', ' ')}; use {', '.join(choices)}")
    return choices[name]
