import os
import socket
import sys
import threading
import time
from contextlib import closing
from dataclasses import replace
from functools import partial
from unittest.mock import MagicMock, patch

import pytest
from pyvisa import VisaIOError, constants

from drivers import Connection, InstrumentError, LinkError
from drivers.link import Link
from drivers.link_thread import LinkThread
from drivers.scpi import parse_number, setting
from drivers.transports import Framing, VisaTransport, opener
from tests.drivers.rigs import until
from tests.drivers.scripted import IDENTITY, scripted


def link_to(server, framing=None, **changes):
    return closing(Link(replace(server.connection, **changes), framing or Framing()))


def test_connecting_only_asks_who_is_there():
    with scripted() as server, link_to(server) as link:
        assert (link.identity.model, server.received) == ("PS1", ["*IDN?"])


def test_settings_go_out_first_and_are_read_back_in_separate_messages():
    replies = {"VOLT?": "4.2", "CURR?": "1"}
    with scripted(replies) as server, link_to(server, Framing(compound=True)) as link:
        link.apply([setting("CURR", 0), setting("VOLT", 4.2), setting("CURR", 1)])
        assert server.received[1:] == [":CURR 0;:VOLT 4.2;:CURR 1", "SYST:ERR?", "CURR?", "VOLT?"]


def test_a_clipped_setpoint_is_an_error():
    with (
        scripted({"CURR?": "3"}) as server,
        link_to(server) as link,
        pytest.raises(InstrumentError, match=r"PS1 at .*`CURR 5` is not in force.*'3'"),
    ):
        link.configure(setting("CURR", 5))


def test_a_refusal_gives_the_instruments_words_and_empties_the_queue():
    errors = ['-222,"Data out of range"', '-113,"Undefined header"', '0,"No error"']
    with scripted({"SYST:ERR?": errors}) as server, link_to(server) as link:
        with pytest.raises(InstrumentError, match=r"`CURR 9` was refused: -222.*-113"):
            link.run("CURR 9")
        assert link.errors() == []


def test_an_error_queue_that_never_empties_is_not_read_for_ever():
    with (
        scripted({"SYST:ERR?": '-1,"x"'}) as server,
        link_to(server) as link,
        pytest.raises(InstrumentError, match="never empties"),
    ):
        link.errors()


@pytest.mark.parametrize("reply", ["", "9.9E37", "3.\xff7", "3,7", "1" * 5000])
def test_after_a_bad_reply_it_reconnects_and_checks_the_identity(reply):
    with scripted({"READ?": [reply, "3.7"]}) as server, link_to(server) as link:
        with pytest.raises(InstrumentError):
            link.query("READ?", parse_number)
        assert link.query("READ?", parse_number) == 3.7
        assert server.received == ["*IDN?", "READ?", "*IDN?", "READ?"]
        assert server.connections == 2


def test_nothing_is_sent_to_another_instrument_at_the_same_address():
    replies = {"*IDN?": [IDENTITY, "ACME,PS1,9999,1.0"], "READ?": ""}
    with scripted(replies) as server, link_to(server) as link:
        with pytest.raises(InstrumentError, match="empty"):
            link.query("READ?", parse_number)
        with pytest.raises(InstrumentError, match=r"another instrument.*9999"):
            link.send("OUTP ON")
        link.send_blind("OUTP OFF")
        assert (server.connections, server.received[2:]) == (2, ["*IDN?"])


def test_an_address_with_nobody_behind_it():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        resource = f"TCPIP::127.0.0.1::{unheard.getsockname()[1]}::SOCKET"
        with pytest.raises(InstrumentError, match="Check its power, cable and address"):
            Link(Connection(resource), Framing())


def test_a_visa_library_that_is_not_there():
    with scripted() as server, pytest.raises(InstrumentError, match="cannot load the VISA"):
        link_to(server, visa_library="@absent")


def test_small_messages_are_not_held_back():
    with scripted() as server, closing(opener(server.connection, Framing())()) as transport:
        resource = transport._resource
        raw = resource.visalib.sessions[resource.session].interface
        assert raw.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_the_wire_log_holds_both_directions(tmp_path):
    log = tmp_path / "wire.log"
    with scripted() as server, link_to(server, wire_log=str(log)):
        lines = [line.split(" ", 2)[2] for line in log.read_text().splitlines()]
    assert lines == ["> *IDN?", f"< {IDENTITY!r}"]


def test_a_wire_log_that_cannot_be_written_stops_nothing(tmp_path):
    with scripted({"X?": "1"}) as server, link_to(server, wire_log=str(tmp_path)) as link:
        assert link.query("X?", parse_number) == 1


def test_a_stuck_write_meets_the_deadline_and_what_follows_it_is_never_sent():
    entered, freed, written = threading.Event(), threading.Event(), []

    class Stuck:
        def write(self, data):
            entered.set()
            freed.wait(60)
            written.append(data)

        def close(self):
            written.append("closed")

    session = LinkThread(Stuck, Framing(), timeout_s=0.05)
    with pytest.raises(TimeoutError):
        session.exchange(["CURR 1", "OUTP ON"], read=False)
    assert entered.wait(60)
    session.close()
    until(lambda: "closed" in written)
    freed.set()
    until(lambda: not session._thread.is_alive())
    assert written == ["closed", b"CURR 1\n"]


@pytest.mark.parametrize("stale", [["1.0E+00"] * 5, [IDENTITY], [IDENTITY] * 3])
def test_replies_left_over_from_an_earlier_client_are_skipped(stale):
    """https://github.com/tektronix/tm_devices/issues/129"""
    replies = {"*IDN?": "\n".join([*stale, IDENTITY]), "*LANG?": "SCPI"}
    with scripted(replies) as server, link_to(server) as link:
        assert link.query("*LANG?", str) == "SCPI"


@pytest.mark.parametrize(
    ("resource", "clears"), [("GPIB::7::INSTR", 1), ("TCPIP::x::1::SOCKET", 0)]
)
def test_every_link_but_a_raw_socket_begins_with_a_device_clear(resource, clears):
    manager = MagicMock()
    VisaTransport(manager, Connection(resource), Framing())
    assert manager.open_resource.return_value.clear.call_count == clears


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_serial_reply_with_another_line_end_is_shown_with_the_fix():
    """https://github.com/pymeasure/pymeasure/issues/251"""
    own, clients = os.openpty()
    answer = threading.Thread(target=lambda: os.read(own, 99) and os.write(own, b"ACME,PS1,1,1\r"))
    answer.start()
    with pytest.raises(LinkError, match=r"only b'ACME,PS1,1,1\\r' came.*`line_end`"):
        Link(Connection(os.ttyname(clients), timeout_s=1), Framing())
    answer.join()
    os.close(own)
    os.close(clients)


def test_a_setting_that_a_unit_may_lack_is_given_up_only_after_a_second_try():
    optional = setting("FILT", True, without="It is noisier.")
    with scripted({"FILT?": ["0", "1"]}) as server, link_to(server) as link:
        link.configure(optional)
        assert link.fallbacks == []
    with scripted({"FILT?": "0"}) as server, link_to(server) as link:
        link.configure(optional)
        link.verify([optional])
        assert link.fallbacks == ["The PS1 does not take `FILT ON`. It is noisier."]


def test_an_identity_parted_by_spaces_is_taken_only_from_the_expected_model():
    with scripted({"*IDN?": "KORAD-KEL103 V3.30 SN:07790431"}, timeout_s=0.5) as server:
        with link_to(server, Framing(model="KEL103"), timeout_s=30) as link:
            assert (link.identity.model, link.identity.serial) == ("KORAD-KEL103", "07790431")
        with pytest.raises(LinkError, match=r"answers \*IDN\? with 'KORAD"):
            link_to(server)


def test_the_library_gives_up_a_lost_reply_before_its_handle_is_closed():
    """It aborts a USB read only then: https://github.com/pyvisa/pyvisa-py/issues/206"""
    manager, events = MagicMock(), []
    resource = manager.open_resource.return_value

    def never_answered(*_, **__):
        time.sleep(resource.timeout / 1000)
        events.append("aborted")
        raise VisaIOError(constants.StatusCode.error_timeout)

    resource.read_bytes, resource.close = never_answered, lambda: events.append("closed")
    usb = partial(VisaTransport, manager, Connection("USB::1::2::3::INSTR"), Framing())
    with (
        patch("drivers.link_thread.CLEAN_UP_S", 2),
        closing(LinkThread(usb, Framing(), 30)) as thread,
        pytest.raises(TimeoutError),
    ):
        thread.exchange(["READ?"], read=True, within_s=0.05)
    assert events == ["aborted", "closed"]
