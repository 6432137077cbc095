"""One channel of a Neware cycler, through the API of BTS 8. Not yet run against a real one."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TypeVar
from xml.etree.ElementTree import Element

from drivers.clock import Clock, RealClock
from drivers.connection import Connection
from drivers.interfaces import (
    Capabilities,
    Envelope,
    Identity,
    InstrumentError,
    LinkError,
    Measurement,
    OutputNotOffError,
)
from drivers.locks import InstrumentBusyError
from drivers.neware.link import BtsLink
from drivers.neware.step_file import step_file
from drivers.scheduled import Row, Schedule, ScheduledCycler
from drivers.scpi import parse_number

T = TypeVar("T")

# The states in which a channel is free, each with what it says of a test that was to go on.
IDLE = {
    "finish": "",
    "stop": "The test was stopped at the BTS window, or the cycler lost power.",
    "protect": "A protection of the cycler ended the test. Check the cell, its contacts and the "
    "channel's log in the BTS window.",
}
PAUSED = "The test was paused at the BTS window, which spoils its timing."
MAX_VOLTAGE_V = 5.0
LEAST_SHARE = 0.001  # of its rating
ROWS_AT_ONCE = 1000
ASK_AGAIN_S = 0.5
START_S, STOP_S = 30.0, 8.0  # how long a channel may take to show either
LATE_ROWS_S = 20.0  # and how long its last rows may take to reach BTS
NEXT_ROW_S = 1.1
BACKUP = {
    **dict.fromkeys(("remotedir", "customfilename"), ""),
    **dict.fromkeys(("filenametype", "addtimewhenrepeat", "createdirbydate", "filetype"), "0"),
    **{"backupontime": "1", "backupontimeinterval": "720", "backupfree": "1"},
}


@dataclass(frozen=True)
class Status:
    """A channel now. `place` is the index of its running step, and the time in that."""

    state: str
    barcode: str
    place: tuple[int, float]
    reading: Measurement


class Neware(ScheduledCycler):
    """The option `channels` names one, as device-unit-channel. BTS does not tell its rating."""

    options = ("channels", "max_current_a", "step_folder", "bts_folder", "username", "password")
    replays = False

    def __init__(self, connection: Connection) -> None:
        self._options, self._name = connection.options, connection.options["channels"]
        self._clock: Clock = RealClock(connection.clock_rate)
        self._files: list[Path] = []
        self._barcode: str | None = None
        self.follow(0, None)
        self._link = BtsLink.shared(connection)
        try:
            self._address, is_emulated = self._link.ask("getdevinfo", [], self._find)
        except BaseException:
            self._link.release()
            raise
        model = f"BTS type {self._address['devtype']}"
        self._identity = Identity("Neware", model, self._name, simulated=is_emulated)

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def capabilities(self) -> Capabilities:
        most_a = self._options["max_current_a"]
        return Capabilities(most_a, most_a, MAX_VOLTAGE_V, min_current_a=LEAST_SHARE * most_a)

    def keep_time(self, clock: Clock) -> None:
        self._clock = clock

    def prepare(self, envelope: Envelope) -> None:
        """Each schedule carries its own limits, so this only sees that one could be started."""
        if (status := self._status()).state not in IDLE:
            raise InstrumentBusyError(
                f"Neware channel {self._name} is busy: test {status.barcode!r} is "
                f"{status.state!r} there. Use another channel, or end that test at the BTS window."
            )
        self._write("")

    def measure(self) -> Measurement:
        return self._status().reading

    def open_circuit_voltage(self) -> float:
        return self.measure().voltage_v

    def output_is_on(self) -> bool:
        """Whether a test of this driver's is running. Somebody else's makes `prepare` refuse."""
        status = self._status()
        return status.state not in IDLE and status.barcode == self._barcode

    def last_test(self) -> tuple[int, str]:
        return self._rows_held(0)[0], self._status().barcode

    def start(self, schedule: Schedule, barcode: str) -> int:
        """A start whose reply is lost is never sent again: the channel says whether it took."""
        self.prepare(Envelope(0.0, 0.0, 0.0))
        folder = self._options.get("bts_folder") or self._options["step_folder"]
        on_bts = PurePosixPath(folder) if folder.startswith("/") else PureWindowsPath(folder)
        path = str(on_bts / self._write(step_file(schedule), f"{barcode}-{len(self._files)}").name)
        before, _ = self.last_test()
        self.follow(0, barcode)
        listed = self._listed("start", path, barcode=barcode)
        listed.append(Element("backup", BACKUP, backupdir=str(on_bts)))
        with suppress(LinkError):
            if self._link.ask("start", [listed], lambda reply: _entries(reply)[0].text) != "ok":
                raise self._error(
                    f"BTS would not start {path}, and gives no reason. Check that its computer can "
                    "read that file (`bts_folder`), and that the channel is rated for "
                    f"{max(abs(step.current_a) for step in schedule.steps):g} A (`max_current_a`). "
                    "To see BTS's own message, start a file of `station export protocol` there."
                )

        def has_begun() -> bool:
            self._test, found = self.last_test()
            return self._test != before and found == barcode

        if not self._soon(has_begun, START_S):
            self._test = 0
            raise self._error("its test did not start. Look at the channel in the BTS window.")
        return self._test

    def follow(self, test: int, barcode: str | None) -> None:
        self._test, self._barcode = test, barcode
        self._given, self._seen_at = 0, (0, 0.0)
        self._last: Row | None = None
        self._over_s = self._lacking_s = -math.inf  # when it was first over, and last lacked rows

    def rows(self) -> list[Row]:
        if not self._test:
            return []
        place = {"testid": self._test, "startpos": self._given + 1, "count": ROWS_AT_ONCE}
        request = self._named("download", auxid=0, **place)
        if rows := self._link.ask("download", [request], self._parse_rows):
            self._given, self._last = self._given + len(rows), rows[-1]
        return rows

    def ending(self) -> str | None:
        """Rows reach BTS late, so those up to the time that the test was seen at are waited for."""
        status, now_s = self._status(), self._clock.now()
        is_latest = status.barcode == self._barcode and self._rows_held(0)[0] == self._test
        if is_latest and status.state not in IDLE:
            self._seen_at = status.place
            return PAUSED if status.state == "pause" else None
        self._over_s = now_s if math.isinf(self._over_s) else self._over_s
        reached = (self._last.step, self._last.step_s + NEXT_ROW_S) if self._last else (0, 0.0)
        if self._test and (reached < self._seen_at or self._given < self._rows_held(self._test)[1]):
            self._lacking_s = now_s
        if now_s < min(self._lacking_s + 2 * NEXT_ROW_S, self._over_s + LATE_ROWS_S):
            return None
        return IDLE[status.state] if is_latest else ""

    def output_off(self) -> None:
        """The barcode is looked at before every stop, so that no other test is ever stopped."""

        def is_off() -> bool:
            if (status := self._status()).state in IDLE or status.barcode != self._barcode:
                return True
            self._seen_at = status.place
            self._link.ask("stop", [self._listed("stop")], _entries)
            return self._status().state in IDLE

        try:
            if self._barcode is not None and not self._soon(is_off, STOP_S):
                raise self._error("BTS will not stop its test.")
        except InstrumentError as error:
            raise OutputNotOffError(
                f"{error} Test {self._barcode} keeps to its own limits, and ends by itself. Stop "
                "it at the BTS window, or let it end and import its file."
            ) from error

    def close(self) -> None:
        self._link.release()
        for path in self._files:
            with suppress(OSError):
                path.unlink()

    def _soon(self, condition: Callable[[], bool], within_s: float) -> bool:
        """Whether it comes to hold in this time. A link that is still lost by then is raised."""
        for tries_left in range(math.ceil(within_s / ASK_AGAIN_S), -1, -1):
            began_s = self._clock.now()
            try:
                if condition():
                    return True
            except LinkError:
                if not tries_left or (within_s := within_s - self._clock.now() + began_s) < 0:
                    raise
            self._clock.sleep_until(began_s + ASK_AGAIN_S)
        return False

    def _write(self, text: str, stem: str = "") -> Path:
        """A step file. With no name, it only tries the folder."""
        path = Path(self._options["step_folder"]) / f"{stem or self._name}.xml"
        try:
            path.write_text(text, encoding="utf-8")
            self._files.append(path) if stem else path.unlink()
        except OSError as error:
            raise self._error(
                f"cannot write step files in {path.parent}: {error.strerror}. Set `step_folder` "
                "to a folder that this computer can write and the BTS computer can read."
            ) from error
        return path

    def _find(self, reply: Element) -> tuple[dict[str, str], bool]:
        """The attributes that name this channel, and whether the server is an emulator."""
        found = {
            "-".join(each.attrib[key] for key in ("devid", "subdevid", "Channelid")): each.attrib
            for each in reply.iter("channel")
        }
        if (named := found.get(self._name)) is None:
            has = f"It has {min(found)} to {max(found)}" if found else "It sees no cycler"
            raise self._error(f"BTS has no such channel. {has}. Correct `channels`, or connect it.")
        address = {key: named[key] for key in ("ip", "devtype", "devid", "subdevid")}
        return address | {"chlid": named["Channelid"]}, reply.find("emulated") is not None

    def _status(self) -> Status:
        def parse(reply: Element) -> Status:
            said = _entries(reply)[0].attrib
            if said["dev"].split("-")[1:4] != self._name.split("-"):
                raise ValueError("it is of another channel")
            current_a, voltage_v, step_s = (
                0.0 if said[key] == "--" else parse_number(said[key])
                for key in ("current", "voltage", "relativetime")
            )
            reading, place = (
                Measurement(current_a, voltage_v),
                (int(said.get("step_id", 1)) - 1, step_s),
            )
            return Status(said["workstatus"], said.get("barcode", ""), place, reading)

        return self._link.ask("inquire", [self._listed("inquire", aux=0, barcode=1)], parse)

    def _rows_held(self, test: int) -> tuple[int, int]:
        """The number of a test, or with 0 of the latest, and how many rows BTS has of it."""

        def parse(reply: Element) -> tuple[int, int]:
            said = _entries(reply)[0].attrib
            return int(said["testid"].replace("--", "0")), int(said["count"].replace("--", "0"))

        listed = Element("list", count="1")
        listed.append(self._named("chl", testid=test))
        return self._link.ask("inquiredf", [listed], parse)

    def _parse_rows(self, reply: Element) -> list[Row]:
        """`testtime` is the time in the step, and a step's last row is at its end."""
        echo = next(reply.iter("download"), reply).attrib
        if (int(echo["testid"]), echo["chlid"]) != (self._test, self._address["chlid"]):
            raise ValueError("it is of another test")
        rows, last = [], self._last or Row(0, 0.0, 0.0, 0.0, 0.0)
        for number, entry in enumerate(_entries(reply), self._given + 1):
            said = entry.attrib
            step, step_s = int(said["stepid"]) - 1, parse_number(said["testtime"]) / 1000
            if int(said["seqid"]) != number or step < 0:
                raise ValueError(f"row {number} is missing")
            time_s = last.time_s + step_s - (last.step_s if step == last.step else 0.0)
            last = Row(step, time_s, step_s, parse_number(said["curr"]), parse_number(said["volt"]))
            rows.append(last)
        return rows

    def _named(self, tag: str, **more: object) -> Element:
        address = {key: value for key, value in self._address.items() if key != "ip"}
        return Element(tag, address | {key: str(value) for key, value in more.items()})

    def _listed(self, tag: str, text: str = "true", **more: object) -> Element:
        listed, entry = Element("list", count="1"), self._named(tag, ip=self._address["ip"], **more)
        entry.text = text
        listed.append(entry)
        return listed

    def _error(self, problem: str) -> InstrumentError:
        return InstrumentError(f"Neware channel {self._name}: {problem}")


def _entries(reply: Element) -> list[Element]:
    if (listed := reply.find("list")) is None:
        raise ValueError("it has no list")
    return list(listed)
