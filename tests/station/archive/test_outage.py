"""A server that goes away, played by a relay on loopback that can be cut or frozen."""

import logging
import select
import socket
import socketserver
import threading
import traceback
from contextlib import suppress

import pytest
from sqlalchemy import make_url

from station.archive import Archive, DeliveryPending
from station.errors import InputError, StationFault
from station.traces.samples import Outcome
from tests.station.archive import lab


class Forward(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), socket.create_connection(self.server.upstream) as upstream:
            peers = {self.request: upstream, upstream: self.request}
            while True:
                for end in select.select(list(peers), [], [])[0]:
                    if not (data := end.recv(1 << 16)) or self.server.cut:
                        return
                    if not self.server.frozen:
                        peers[end].sendall(data)


@pytest.fixture
def relay(postgres, monkeypatch):
    monkeypatch.setattr("station.archive.writer.RETRY_DELAYS_S", (0,))
    url = make_url(postgres)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads, server.cut, server.upstream = True, False, (url.host, url.port)
        server.frozen = False
        relayed = url.set(host="127.0.0.1", port=server.server_address[1])
        server.url = relayed.render_as_string(hide_password=False)
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


def test_an_outage_within_a_run_goes_unnoticed(relay):
    with Archive(relay.url) as archive:
        writer = lab.start(archive)
        relay.cut = True
        lab.fill(writer)
        with pytest.raises(StationFault, match="Cannot use the archive"):
            archive.history("A-1")
        relay.cut = False
        assert archive.samples(writer.finish(lab.COMPLETED).id) == lab.samples()


def test_a_run_that_ends_in_an_outage_is_delivered_later(relay, postgres, caplog):
    caplog.set_level(logging.DEBUG)
    with Archive(relay.url) as archive:
        lab.record(archive)
        writer = lab.start(archive, kind="test")
        relay.cut = True
        with pytest.raises(DeliveryPending, match=r"completed.*safe in.*--missing") as pending:
            lab.fill(writer).finish(lab.COMPLETED)
        with pytest.raises(InputError, match="server is running") as refusal:
            Archive(relay.url)
        shown = [*traceback.format_exception(pending.value), str(refusal.value), repr(archive)]
    assert make_url(postgres).password not in "".join([*shown, caplog.text])
    with Archive(postgres) as later:  # under another URL
        assert later.run(pending.value.run_id).outcome == Outcome.COMPLETED
        assert later.samples(writer.id) == lab.samples()


def test_a_frozen_server_is_given_up_on(relay, postgres, monkeypatch):
    with Archive(relay.url + "?connect_timeout=2") as archive:
        writer = lab.fill(lab.start(archive))
        monkeypatch.setattr("station.archive.postgres.DEADLINE_S", 0.2)
        monkeypatch.setattr("station.archive.writer.RETRY_DELAYS_S", ())
        relay.frozen = True
        with pytest.raises(DeliveryPending):
            writer.finish(lab.COMPLETED)
    monkeypatch.setattr("station.archive.postgres.DEADLINE_S", 20)
    with Archive(postgres) as later:
        assert later.run(writer.id).is_reference


def test_a_late_reference_does_not_displace_one_taken_meanwhile(relay, postgres):
    with Archive(relay.url) as archive, Archive(postgres) as other:
        late = lab.fill(lab.start(archive))
        relay.cut = True
        winner = lab.record(other, bench="two")
        with pytest.raises(DeliveryPending):
            late.finish(lab.COMPLETED)
        assert other.reference("A-1", simulated=False) == winner
        assert "Another run" in other.run(late.id).reason
        assert other.samples(late.id) == lab.samples()


def test_a_server_restored_from_before_the_run_still_gets_it(archive):
    writer = lab.fill(lab.start(archive))
    for table in ("runs", "cells", "definitions"):
        lab.sql(archive, f"DELETE FROM {table}")
    assert archive.samples(writer.finish(lab.COMPLETED).id) == lab.samples()
