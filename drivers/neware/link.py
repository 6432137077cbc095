"""The connection to the API of a BTS window, which all of a process's channels share.

The server keeps one receive buffer for each client address, so requests go one at a time.
"""

from __future__ import annotations

import select
import socket
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar
from weakref import WeakValueDictionary
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from drivers import wire_log
from drivers.connection import Connection, socket_address
from drivers.interfaces import LinkError

T = TypeVar("T")

DECLARATION, END = '<?xml version="1.0" encoding="UTF-8" ?>', b"\n\n#\r\n"
MAX_REPLY_BYTES = 4_000_000
TURN_S = 20.0  # how long a channel waits for the others' requests
MISSPELT = {"download": "donwload"}
NOT_SERVING = (
    "Open the BTS window on that computer and leave it open. If it is open, its API is not "
    "activated: enter Neware's code under Help > Mode settings. Check the address and firewall too."
)

_shared: WeakValueDictionary[str, BtsLink] = WeakValueDictionary()
_sharing = threading.Lock()


class BtsLink:
    """Connects when first used, and again after any failure. Thread-safe."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._address = connection, socket_address(connection.resource)
        self._socket: socket.socket | None = None
        self._turn = threading.Lock()
        self.users = 0

    @classmethod
    def shared(cls, connection: Connection) -> BtsLink:
        """The link to that server. Each caller releases it once."""
        with _sharing:
            link = _shared.setdefault(connection.resource, cls(connection))
            link.users += 1
            return link

    def release(self) -> None:
        with _sharing:
            self.users -= 1
            if not self.users:
                del _shared[self._connection.resource]
                self._drop()

    def ask(self, command: str, body: list[Element], parse: Callable[[Element], T]) -> T:
        """Send a request once, and parse its reply. Raises `LinkError`."""
        if not self._turn.acquire(timeout=TURN_S):
            raise self._lost(f"it is too slow to answer all the channels. {NOT_SERVING}")
        try:
            if self._socket is None or select.select([self._socket], [], [], 0)[0]:
                self._connect()  # what is waiting to be read is a stray reply, or the end
            return parse(self._exchange(command, body))
        except BaseException as error:
            self._drop()
            if isinstance(error, OSError):
                raise self._lost(f"it does not answer ({error}). {NOT_SERVING}") from error
            if isinstance(error, ParseError | ValueError | LookupError):
                problem = f"its reply to `{command}` is garbled ({error}). Is it BTS 8?"
                raise self._lost(problem) from error
            raise
        finally:
            self._turn.release()

    def _connect(self) -> None:
        self._drop()
        self._socket = socket.create_connection(self._address, self._connection.timeout_s)
        options, login = self._connection.options, Element("login")
        for key, usual in {"username": "admin", "password": "neware", "type": "bfgs"}.items():
            SubElement(login, key).text = options.get(key, usual)
        if self._exchange("connect", list(login)).findtext("result") != "ok":
            raise self._lost("it refuses the login. Correct `username` and `password`.")

    def _exchange(self, command: str, body: list[Element]) -> Element:
        assert self._socket is not None
        root = Element("bts", version="1.0")
        SubElement(root, "cmd").text = command
        root.extend(body)
        request, sent_at = tostring(root, encoding="unicode"), datetime.now(UTC)
        deadline_s, reply = time.monotonic() + self._connection.timeout_s, bytearray()
        self._socket.sendall((DECLARATION + request).encode() + END)
        while not reply.endswith(END[2:]):
            if time.monotonic() > deadline_s or len(reply) > MAX_REPLY_BYTES:
                raise TimeoutError("its reply does not end")
            if not (data := self._socket.recv(65536)):
                raise ConnectionError("it closed the connection")
            reply += data
        # A reply says that it is UTF-8, but is in that computer's code page.
        text = reply[: -len(END[2:])].decode("latin-1").split("?>", 1)[-1].strip()
        logged = "connect" if command == "connect" else request  # without the password
        wire_log.add(self._connection, sent_at, [logged], text, None)
        answer = fromstring(text)
        names = f"{command}_resp", f"{MISSPELT.get(command)}_resp"
        if answer.findtext("cmd") not in names:
            raise ValueError("it answers another request")
        return answer

    def _drop(self) -> None:
        connected, self._socket = self._socket, None
        if connected is not None:
            connected.close()

    def _lost(self, problem: str) -> LinkError:
        return LinkError(f"Neware BTS at {self._address[0]}:{self._address[1]}: {problem}")
