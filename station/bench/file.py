"""The bench file's format."""

from __future__ import annotations

import re
from itertools import islice, product
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from drivers import InstrumentError
from drivers.connection import RAW_SOCKET, serial_port
from drivers.locks import address_key
from drivers.neware.cycler import Neware
from drivers.registry import Kind, driver_names, is_built_in, load_driver
from drivers.transports import SERIAL_OPTIONS
from protocols.errors import suggestion
from protocols.userfiles.userfile import UserModel

SIMULATED = "simulated"
MAX_CHANNELS = 256
KINDS: dict[str, Kind] = {
    "cycler": "cyclers",
    "supply": "supplies",
    "load": "loads",
    "voltage_meter": "meters",
    "temperature_meter": "meters",
}
_DRIVER_KEYS = ("terminals", "commands", "sensor", *Neware.options)
_NEWARE_NEEDS = {
    "channels": "those that the station may use, as device-unit-channel, like 21-1-1..8",
    "max_current_a": "the rating of a channel, in amperes",
    "step_folder": "a folder that this computer can write and the BTS computer can read",
}
_SPAN = r"([0-9]{1,5})(?:\.\.([0-9]{1,5}))?"
_VISA = re.compile(r"(TCPIP|USB|GPIB|PRLGX-\w+)\d*(::[^\s:]+)+", re.IGNORECASE)


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _label(text: str) -> str:
    if not (text.strip() and re.fullmatch(r"[^\x00-\x1f\x7f-\x9f]{1,100}", text)):
        raise ValueError("a name is one line of 1 to 100 characters, none a control character")
    return text.strip()


Word = Annotated[str, BeforeValidator(_lower)]
Label = Annotated[str, AfterValidator(_label)]


class InstrumentEntry(UserModel):
    """One instrument: its driver and where to reach it."""

    kind: ClassVar[Kind]

    driver: Word
    resource: str = ""
    timeout_s: float = Field(default=3.0, ge=0.05, le=60)
    baud_rate: int | None = Field(default=None, ge=300, le=1_000_000)
    data_bits: int | None = Field(default=None, ge=7, le=8)
    parity: Annotated[Literal["none", "even", "odd"] | None, BeforeValidator(_lower)] = None
    stop_bits: int | None = Field(default=None, ge=1, le=2)
    options: dict[str, str] = Field(default_factory=dict)

    @field_validator("driver")
    @classmethod
    def _known(cls, name: str) -> str:
        if name == SIMULATED and cls.kind == "cyclers":
            return name
        try:
            load_driver(cls.kind, name)
        except InstrumentError as error:
            raise ValueError(str(error)) from None
        except KeyError:
            names = driver_names(cls.kind) + [SIMULATED] * (cls.kind == "cyclers")
            hint = suggestion(name, names) or f" Choose one of {', '.join(names)}."
            raise ValueError(f"there is no driver {name!r} for {cls.kind}.{hint}") from None
        return name

    @model_validator(mode="after")
    def _fits_the_driver(self) -> Self:
        given = [key for key in self.model_fields_set if getattr(self, key) is not None]
        if self.driver == SIMULATED:
            allowed: tuple[str, ...] = ("driver",)
        elif not self.resource.strip():
            raise ValueError("add `resource`: the instrument's VISA address or serial port")
        elif is_built_in(self.kind, self.driver):
            driver = load_driver(self.kind, self.driver)
            is_serial = _check_resource(self.resource) == "serial"
            serial = getattr(driver, "serial_options", SERIAL_OPTIONS) if is_serial else ()
            allowed = ("driver", "resource", "timeout_s", *serial, *driver.options)
            if self.driver.startswith("generic-") and "commands" not in given:
                raise ValueError("add `commands`: the YAML file that holds this unit's commands")
        else:
            return self
        if extra := sorted(set(given) - set(allowed)):
            raise ValueError(f"`{extra[0]}` does not apply to this {self.driver}. Remove it.")
        return self

    @property
    def driver_options(self) -> dict[str, Any]:
        """What the driver finds in `Connection.options`."""
        keys = {*_DRIVER_KEYS, *SERIAL_OPTIONS}
        return self.options | self.model_dump(include=keys, exclude_none=True)


def _check_resource(resource: str) -> Literal["serial", "visa"]:
    if serial_port(resource) is not None:
        return "serial"
    socket = RAW_SOCKET.fullmatch(resource)
    is_socket = socket is not None and 0 < int(socket["port"]) < 65536
    needs_socket = re.search(r"SOCKET$|^TCPIP\d*::[^:]+::\d+(::INSTR)?$", resource, re.IGNORECASE)
    if not _VISA.fullmatch(resource) or (needs_socket and not is_socket):
        raise ValueError(
            f"{resource!r} is not an address. Write it like TCPIP::HOST::5025::SOCKET, "
            "USB::0x05E6::0x2460::SERIAL::INSTR, GPIB::18::INSTR, COM3 or /dev/ttyUSB0."
        )
    return "visa"


class CyclerEntry(InstrumentEntry):
    kind: ClassVar[Kind] = "cyclers"

    terminals: Annotated[Literal["front", "rear"] | None, BeforeValidator(_lower)] = None
    commands: str | None = None
    channels: str | None = None
    max_current_a: float | None = Field(default=None, gt=0, le=1000)
    step_folder: str | None = None
    bts_folder: str | None = None
    username: str | None = None
    password: str | None = None

    @model_validator(mode="after")
    def _names_a_neware(self) -> Self:
        if self.driver == "neware":
            if not RAW_SOCKET.fullmatch(self.resource):
                raise ValueError("write the BTS computer's address like TCPIP::HOST::502::SOCKET")
            for key, meaning in _NEWARE_NEEDS.items():
                if not getattr(self, key):
                    raise ValueError(f"add `{key}`: {meaning}")
            _channel_names(self.channels or "")
        return self


def _channel_names(ranges: str) -> list[str]:
    """Each channel of a list such as `21-1..2-1..8, 22-1-3`."""
    names: list[str] = []
    for text in ranges.split(","):
        match = re.fullmatch("-".join([_SPAN] * 3), text.strip())
        ends = match.groups() if match else ()
        spans = [range(int(a), int(b or a) + 1) for a, b in zip(ends[::2], ends[1::2], strict=True)]
        if not (spans and all(spans)):
            raise ValueError(f"write `channels` like 21-1-1..8, not {text.strip()[:40]!r}")
        names += ("-".join(map(str, each)) for each in islice(product(*spans), MAX_CHANNELS + 1))
        if len(names) > MAX_CHANNELS or len(set(names)) < len(names):
            raise ValueError(f"`channels` must name each once, and at most {MAX_CHANNELS}")
    return names


class SupplyEntry(InstrumentEntry):
    kind: ClassVar[Kind] = "supplies"

    commands: str | None = None


class LoadEntry(SupplyEntry):
    kind: ClassVar[Kind] = "loads"


class MeterEntry(InstrumentEntry):
    kind: ClassVar[Kind] = "meters"


class ThermometerEntry(MeterEntry):
    sensor: Word | None = None

    @model_validator(mode="after")
    def _has_the_sensor(self) -> Self:
        sensors = getattr(load_driver(self.kind, self.driver), "sensors", None)
        if sensors is not None and self.sensor not in sensors:
            if not sensors:
                raise ValueError(f"the {self.driver} cannot read temperature. Use another meter.")
            raise ValueError(f"set `sensor` to one of {', '.join(sensors)}")
        return self


class _Instruments(UserModel):
    cycler: CyclerEntry | None = None
    supply: SupplyEntry | None = None
    load: LoadEntry | None = None
    voltage_meter: MeterEntry | None = None
    temperature_meter: ThermometerEntry | None = None
    emulator_control: str | None = None

    @field_validator("emulator_control")
    @classmethod
    def _on_this_computer(cls, address: str | None) -> str | None:
        match = re.fullmatch(r"(127\.0\.0\.1|localhost):([0-9]{1,5})(/[0-9-]+)?", address or "")
        if address is not None and not (match and int(match[2]) < 65536):
            raise ValueError("write it as `station emulate` does, like 127.0.0.1:40000")
        return address

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if (self.supply is None) != (self.load is None) or (self.supply and self.cycler):
            raise ValueError("give either a `cycler`, or both a `supply` and a `load`")
        others = self.voltage_meter or self.temperature_meter or self.emulator_control
        if others and self.cycler is not None and self.cycler.driver == SIMULATED:
            raise ValueError("a simulated cycler has its own meters: remove the other instruments")
        if (self.voltage_meter or self.temperature_meter) and self.cycler and self.cycler.channels:
            raise ValueError("a Neware's rows are on its own clock: remove the meters")
        return self


class ChannelEntry(_Instruments):
    """The instruments around one cell."""

    @model_validator(mode="after")
    def _drives_the_cell(self) -> Self:
        if not (self.cycler or self.supply):
            raise ValueError("add a `cycler`, or a `supply` and a `load`")
        return self

    @property
    def instruments(self) -> dict[str, InstrumentEntry]:
        """Each instrument by its role."""
        return {role: entry for role in KINDS if (entry := getattr(self, role)) is not None}

    def spread(self) -> dict[str, ChannelEntry]:
        """An entry for each channel that the cycler's `channels` names, if it has that key."""
        if self.cycler is None or self.cycler.channels is None:
            return {}
        control = self.emulator_control
        return {
            name: self.model_copy(
                update={
                    "cycler": self.cycler.model_copy(update={"channels": name}),
                    "emulator_control": control and f"{control.partition('/')[0]}/{name}",
                }
            )
            for name in _channel_names(self.cycler.channels)
        }

    @property
    def in_process(self) -> bool:
        """Whether the cycler is the built-in simulator."""
        return self.cycler is not None and self.cycler.driver == SIMULATED

    @property
    def simulated(self) -> bool:
        return self.in_process or self.emulator_control is not None


class BenchFile(_Instruments):
    """Either `channels`, or the keys of a single channel at the top level."""

    name: Label | None = None
    cell: str | None = None
    protocol: str | None = Field(default=None, min_length=1)
    leave_at: float | None = Field(default=None, ge=0, le=1)
    serial_pattern: str | None = Field(default=None, min_length=1, max_length=200)
    clock_rate: float | None = Field(default=None, ge=0.01, le=1e6)
    visa_library: str | None = None
    wire_log: str | None = None
    channels: dict[Label, ChannelEntry] | None = Field(
        default=None, min_length=1, max_length=MAX_CHANNELS
    )

    @field_validator("serial_pattern")
    @classmethod
    def _compiles(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except (re.error, OverflowError) as error:
            raise ValueError(
                f"this is not a regular expression ({error}). Write it like 'A-[0-9]{{3}}'."
            ) from None
        return pattern

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        lone = any(getattr(self, key) for key in ChannelEntry.model_fields)
        if not (self.cycler or self.supply) if self.channels is None else lone:
            raise ValueError(
                "give either `cycler` (or `supply` and `load`) and its meters, or else `channels`"
            )
        simulated = {entry.simulated for entry in self.entries.values()}
        if len(simulated) > 1:
            raise ValueError("real and simulated channels cannot share a bench. Use two files.")
        if self.clock_rate not in (None, 1) and simulated == {False}:
            raise ValueError("real instruments run in real time. Remove `clock_rate`.")
        self._check_no_instrument_is_shared()
        return self

    def _check_no_instrument_is_shared(self) -> None:
        users: dict[object, str] = {}
        for name, channel in self.entries.items():
            for role, entry in ({} if channel.in_process else channel.instruments).items():
                user = f"the {role} of channel {name}"
                key = address_key(entry.resource, resolve=False), getattr(entry, "channels", None)
                first = users.setdefault(key, user)
                if first != user:
                    raise ValueError(
                        f"{entry.resource} is both {first} and {user}. Each needs its own."
                    )

    @property
    def entries(self) -> dict[str, ChannelEntry]:
        """Each channel by name. A lone one is called 1, and a Neware's as BTS numbers them."""
        if self.channels is None:
            lone = ChannelEntry(**{key: getattr(self, key) for key in ChannelEntry.model_fields})
            return lone.spread() or {"1": lone}
        entries = {}
        for name, entry in self.channels.items():
            spread = entry.spread()
            for address, each in (spread or {"": entry}).items():
                entries[f"{name}-{address}" if len(spread) > 1 else name] = each
        return entries
