"""The API of Neware's BTS 8 on a loopback port, with the quirks of replies from a real one."""

from __future__ import annotations

import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, indent, tostring

from sim_backend.emulators.links import (
    LOOPBACK,
    MAX_MESSAGE_BYTES,
    Listener,
    spoiled,
    standing,
    strikes,
)
from sim_backend.emulators.neware import RATING_A, NewareChannel, Row, Test, read_test

DEVICE_TYPE, DEVICE, CHANNELS_IN_A_UNIT = 27, 1, 8
DECLARATION, END = b'<?xml version="1.0" encoding="UTF-8"?>\r\n', b"\n\n#\r\n"
MISSPELT = {"download": "donwload", "downloadlog": "donwloadlog"}
BEGAN, ENDED, WORKING = 100000, 100001, 102000  # codes of the log


class BtsServer:
    """Serves the channels that join it, numbered as units of eight. It has a folder for step files.

    A fault of a channel's link spoils the requests that name that channel first, and one of the
    first channel's also those that name none.
    """

    def __init__(self) -> None:
        self.channels: dict[str, NewareChannel] = {}
        self.controls: dict[str, str] = {}  # the control address of each channel's rig
        self._folder = TemporaryDirectory(prefix="neware-steps-")
        self._listener = Listener(self._serve)
        self.resource = f"TCPIP::{LOOPBACK}::{self._listener.port}::SOCKET"

    def join(self, channel: NewareChannel) -> dict[str, Any]:
        """Add a channel, and give its keys in a bench file."""
        unit, number = divmod(len(self.channels), CHANNELS_IN_A_UNIT)
        self.channels[name := f"{DEVICE}-{unit + 1}-{number + 1}"] = channel
        return {"channels": name, "max_current_a": RATING_A, "step_folder": self._folder.name}

    def close(self) -> None:
        self._listener.close()
        self._folder.cleanup()

    def _serve(self, client: socket.socket) -> None:
        pending = b""
        while len(pending) < MAX_MESSAGE_BYTES and (data := client.recv(65536)):
            *messages, pending = (pending + data).split(END[2:])
            for message in messages:
                with suppress(ParseError, LookupError, ValueError):  # it gets no reply
                    client.sendall(self._answer(fromstring(message.strip())))

    def _answer(self, request: Element) -> bytes:
        command = (request.findtext("cmd") or "").lower()
        named = [each for each in request.iter() if "chlid" in each.attrib]
        first = self._channel(named[0]) if named else next(iter(self.channels.values()))
        first.received.append(command)
        if standing(first, "offline") or strikes(first, "drop_link", command):
            raise ConnectionAbortedError
        if standing(first, "stall") or strikes(first, "ignored_command", command):
            return b""
        reply = Element("bts", version="1.0")
        spelt = MISSPELT.get(command, request.findtext("cmd"))
        SubElement(reply, "cmd").text = f"{spelt}_resp"
        if command == "connect":
            SubElement(reply, "result").text = "ok"
        elif command == "getdevinfo":
            self._describe(reply)
        elif command.startswith("download"):
            with self._reached(named[0]) as channel:
                _download(command, channel, named[0], reply)
        else:
            listed = SubElement(reply, "list", count=str(len(named)))
            for entry in named:
                with self._reached(entry) as channel:
                    listed.append(_act(command, channel, entry))
        indent(reply)
        text = tostring(reply, encoding="unicode").replace("\n", "\r\n").encode("cp1252", "replace")
        return spoiled(first, command, DECLARATION + text, END)

    def _describe(self, reply: Element) -> None:
        SubElement(SubElement(reply, "serverip", count="1"), "server", ip=LOOPBACK, port="3306")
        SubElement(reply, "emulated")
        middle = SubElement(reply, "middle", count=str(len(self.channels)))
        for name, channel in self.channels.items():
            if not standing(channel, "other_unit"):
                place = dict(zip(("devid", "subdevid", "Channelid"), name.split("-"), strict=True))
                entry = _entry("channel", ip=LOOPBACK, devtype=DEVICE_TYPE, **place)
                entry.text = str(channel.is_live).lower()  # which is no sign of presence
                middle.append(entry)

    def _channel(self, entry: Element) -> NewareChannel:
        return self.channels["-".join(entry.attrib[key] for key in ("devid", "subdevid", "chlid"))]

    @contextmanager
    def _reached(self, entry: Element) -> Iterator[NewareChannel]:
        channel = self._channel(entry)
        with channel.holder.lock:
            channel.holder.catch_up()
            yield channel


def _act(command: str, channel: NewareChannel, asked: Element) -> Element:
    """Carry out a command of the kind that takes a list, for one channel."""
    if command == "inquire":
        return _inquire(channel, asked)
    entry = Element(asked.tag, {k: v for k, v in asked.attrib.items() if k != "barcode"})
    if command == "getchlstatus":
        entry.attrib |= {"subdevid": "1", "reservepause": "1"}  # whatever the unit
        entry.text = channel.test.state
    elif command == "inquiredf":
        number, test = _test(channel, asked)
        entry.attrib |= {"testid": str(number), "count": str(len(channel.visible_rows(test)))}
        entry.text = str(test.state == "finish").lower()
    else:
        is_done = {"start": False, "stop": False, "light": True, "clearflag": False}[command]
        if command == "start":
            with suppress(ValueError):
                is_done = channel.begin(read_test(Path(asked.text or ""), asked.attrib["barcode"]))
        elif command == "stop" and not channel.faults.standing("stuck_output", channel.role):
            is_done = channel.is_live
            channel.end("stop")
        entry.text = "ok" if is_done else "false"
    return entry


def _inquire(channel: NewareChannel, asked: Element) -> Element:
    test, (current_a, voltage_v) = channel.test, channel.reading()
    place = "-".join(asked.attrib[key] for key in ("devtype", "devid", "subdevid", "chlid"))
    said: dict[str, object] = {"dev": f"{place}-0", "cycle_id": 1, "step_type": "--"}
    said |= {"workstatus": test.state, "barcode": test.barcode}
    said |= {"current": f"{current_a:.4f}", "voltage": f"{voltage_v:.4f}"}
    said |= dict.fromkeys(("capacity", "energy", "totaltime", "relativetime", "open_or_close"), 0)
    if channel.is_live:
        said |= {"step_id": channel.step + 1, "step_type": test.steps[channel.step].name}
        said["totaltime"] = round(channel.holder.now_s - test.started_s, 1)
        said["relativetime"] = round(channel.holder.now_s - channel.began_s, 1)
    return _entry("inquire", **said, log_code=WORKING * channel.is_live)


def _download(command: str, channel: NewareChannel, asked: Element, reply: Element) -> None:
    number, test = _test(channel, asked)
    rows = channel.visible_rows(test)
    SubElement(reply, asked.tag, asked.attrib | {"testid": str(number)})
    if command == "download":
        first, count = max(int(asked.attrib["startpos"]), 1), int(asked.attrib["count"])
        chosen = enumerate(rows[first - 1 : first - 1 + count], first)
        entries = [
            _entry("data", seqid=at, **_place(test, row), **_measured(row)) for at, row in chosen
        ]
    elif command == "downloadlog":
        codes = [(1, BEGAN)] + [(len(rows), ENDED)] * (test.state == "finish")
        entries = [_entry("data", seqid=at, log_code=code, atime=_now()) for at, code in codes]
    else:
        entries = []
        for index, (_, group) in enumerate(groupby(enumerate(rows, 1), lambda e: e[1].step), 1):
            (first, _), *_, (last, row) = 2 * list(group)
            span = {"startseqid": first, "endseqid": last, "steptime": round(1000 * row.step_s)}
            entries.append(_entry("data", stepindex=index, **span, **_place(test, row)))
    SubElement(reply, "list", count=str(len(entries))).extend(entries)


def _test(channel: NewareChannel, asked: Element) -> tuple[int, Test]:
    number = int(asked.get("testid", 0)) or len(channel.tests)
    return number, channel.tests.get(number, Test("", [], state="finish"))


def _place(test: Test, row: Row) -> dict[str, object]:
    return {"stepid": row.step + 1, "cycleid": 1, "steptype": test.steps[row.step].name}


def _measured(row: Row) -> dict[str, object]:
    """`testtime` is the time in the step."""
    return {
        "testtime": round(1000 * row.step_s),
        "atime": _now(),
        "volt": row.voltage_v,
        "curr": row.current_a,
        "cap": row.charge_ah,
        "eng": row.charge_ah * row.voltage_v,
    }


def _now() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S")


def _entry(tag: str, **attributes: object) -> Element:
    return Element(tag, {key: str(value) for key, value in attributes.items()})
