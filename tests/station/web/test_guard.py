"""Who the server answers. Every request goes to a server of the test's own, on loopback."""

import asyncio

import pytest

from station import InputError
from station.web.access import Access, AccessCheck

TOKEN = "a-token-of-enough-letters"
START = {"serial": "A-1", "kind": "reference", "channel": "1"}
PATHS = [
    "",
    "static/main.js",
    "report.css",
    "api/state",
    "api/search",
    "api/cells",
    "api/tray",
    "missing",
]
STRANGERS = [
    {"Host": "elsewhere.example"},
    {"Host": "127.0.0.1.elsewhere.example"},
    {"Host": "localhost@elsewhere.example"},
    {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
    {"Origin": "http://elsewhere.example"},
    {"Origin": "http://127.0.0.1:1"},
    {"Origin": "null"},
    {"Sec-Fetch-Site": "cross-site"},
    {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "iframe"},
]


def test_other_hosts_and_origins_are_refused_on_every_route(serve):
    served = serve()
    for headers in STRANGERS:
        assert {served.http.get(path, headers=headers).status_code for path in PATHS} == {403}
        for route in ("start", "resume", "tray", "withdraw"):
            assert served.http.post(f"api/{route}", json=START, headers=headers).status_code == 403
    assert served.station.jobs == {}
    own = {"Origin": served.url.rstrip("/"), "Sec-Fetch-Site": "same-origin"}
    assert served.http.post("api/start", json=START, headers=own).status_code == 200


def test_a_link_from_elsewhere_opens_the_front_page_and_nothing_more(serve):
    http, link = serve().http, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert http.get("", headers=link).status_code == 200
    assert http.get("api/state", headers=link).status_code == 403


def test_no_response_may_be_framed(serve):
    http = serve().http
    for response in (*map(http.get, PATHS), http.get("", headers=STRANGERS[0])):
        assert response.headers["X-Frame-Options"] == "DENY"
        assert "frame-ancestors 'none'" in response.headers["Content-Security-Policy"]


def test_a_websocket_is_closed():
    sent = []

    async def send(message):
        sent.append(message["type"])

    asyncio.run(AccessCheck(None, Access())({"type": "websocket"}, None, send))
    assert sent == ["websocket.close"]


def test_a_token_is_needed_for_everything_and_then_kept_in_a_cookie(serve):
    served = serve(token=TOKEN)
    http = served.http
    assert {http.get(path).status_code for path in PATHS} == {401}
    assert served.post("start", **START).status_code == 401
    for wrong in ("", TOKEN[:-1], "é"):
        assert http.get("", params={"token": wrong}).status_code == 401
    response = http.get("", params={"token": TOKEN})
    assert (response.status_code, response.headers["Location"]) == (303, "/")
    assert "HttpOnly" in response.headers["Set-Cookie"]
    assert http.get("api/state").status_code == 200
    assert http.get("api/state", headers={"Origin": "http://elsewhere.example"}).status_code == 403


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.7", "bench.example"])
def test_any_address_but_loopback_needs_a_long_token(host):
    with pytest.raises(InputError, match="needs a token"):
        Access(host)
    with pytest.raises(InputError, match="16 to 200"):
        Access(host, "short")


def test_the_names_that_a_server_answers_to():
    local, shared = Access(), Access("bench.example", TOKEN)
    names = ["LocalHost:1", "[::1]:80", "192.0.2.7:80", "bench.example:80", "other.example", ""]
    assert [local.answers_to(name) for name in names] == [True, True, False, False, False, False]
    assert [shared.answers_to(name) for name in names] == [True, True, True, True, False, False]


def test_a_long_or_unmeasured_request_is_refused(serve):
    served = serve()
    assert served.post("operator", name="x" * 20_000).status_code == 413
    assert served.http.post("api/operator", content=iter([b"{}"])).status_code == 413


def test_no_route_reads_a_file_that_the_browser_names(serve, tmp_path):
    served = serve()
    outside = tmp_path / "outside.yaml"
    outside.write_text("steps:\n  - reference: A-1\n", encoding="utf-8")
    served.script("steps:\n  - reference: A-1\n")
    assert served.http.get("api/scripts").json() == ["tray.yaml"]
    for name in (str(outside), "../outside.yaml", "./tray.yaml", "quick.protocol", "", "\0"):
        assert "no script" in served.http.get("api/script", params={"name": name}).json()["error"]
        assert "no script" in served.post("script", name=name).json()["error"]
    for field in ("protocol", "limits", "cell"):
        assert served.post("start", **START, **{field: str(outside)}).status_code == 400
    assert served.http.get("static/%2e%2e/app.py").status_code == 404
    assert served.station.jobs == {}
