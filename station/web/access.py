"""Who may talk to the server. The page drives live cells, and any website can send it requests."""

from __future__ import annotations

import ipaddress
import re
import secrets
import socket
from dataclasses import dataclass

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from station.errors import InputError

MAX_BODY_BYTES = 16_384
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::[0-9]{1,5})?")
_TOKEN = re.compile(r"[A-Za-z0-9._~-]{16,200}")


@dataclass(frozen=True)
class Access:
    """The address to listen on, and the token that every request needs, if any."""

    host: str = "127.0.0.1"
    token: str | None = None

    def __post_init__(self) -> None:
        if self.token is None and not _is_loopback(self.host):
            raise InputError(
                f"Other computers could reach {self.host!r}, so it needs a token. "
                "Set STATION_TOKEN to 16 or more random letters and digits, or leave out --host."
            )
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise InputError("The token must be 16 to 200 letters, digits, or any of . _ ~ -")

    def answers_to(self, host_header: str) -> bool:
        """Whether this is a name of ours. A website can point its own name at our address."""
        if not (match := _HOST.fullmatch(host_header.lower())):
            return False
        name = match[1] or match[2]
        if _is_loopback(self.host):
            return _is_loopback(name)
        names = ("localhost", self.host.lower(), socket.gethostname().lower())
        return name in names or _address(name) is not None


class AccessCheck:
    """Middleware that checks every request, and marks every response as not to be framed."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":  # the page uses none
            await send({"type": "websocket.close", "code": 1008})
            return
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        request = Request(scope)
        answer = self._refuse_stranger(request) or self._check_token(request) or _too_long(request)
        await (answer or self._app)(scope, receive, send_marked)

    def _refuse_stranger(self, request: Request) -> Response | None:
        headers = request.headers
        host = headers.get("host", "")
        if not self._access.answers_to(host):
            return _refusal(403, "Open the page at the address that `station serve` printed.")
        own = (f"http://{host}".lower(), f"https://{host}".lower())
        same_origin = headers.get("origin", own[0]).lower() in own
        same_site = headers.get("sec-fetch-site", "none") in ("none", "same-origin")
        follows_link = _is_front_page(request) and headers.get("sec-fetch-dest") == "document"
        if not (same_origin and (same_site or follows_link)):
            return _refusal(403, "Requests from other websites are refused.")
        return None

    def _check_token(self, request: Request) -> Response | None:
        if (token := self._access.token) is None:
            return None

        def is_token(given: str) -> bool:
            return secrets.compare_digest(given.encode(errors="replace"), token.encode())

        port = (request.scope.get("server") or ("", 0))[1]
        cookie = f"station-{port}"  # the ports of one host share their cookies
        if _is_front_page(request) and is_token(request.query_params.get("token", "")):
            response = RedirectResponse("/", 303)  # takes the token out of the address bar
            response.set_cookie(cookie, token, httponly=True, samesite="lax")
            return response
        if is_token(request.cookies.get(cookie, "")):
            return None
        return _refusal(401, "This station needs its token. Open it as /?token=THE_TOKEN.")


def _too_long(request: Request) -> Response | None:
    length = int(request.headers.get("content-length", 0))
    if "transfer-encoding" in request.headers or length > MAX_BODY_BYTES:
        return _refusal(413, f"A request must state its length, at most {MAX_BODY_BYTES} bytes.")
    return None


def _is_front_page(request: Request) -> bool:
    return request.method == "GET" and request.scope["path"] == "/"


def _refusal(status: int, message: str) -> Response:
    return JSONResponse({"error": message}, status)


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(name: str) -> bool:
    address = _address(name)
    return name.lower() == "localhost" if address is None else address.is_loopback
