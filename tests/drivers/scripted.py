"""An instrument on a loopback port that answers from a table."""

import socketserver
import threading
from contextlib import contextmanager, suppress

from drivers import Connection

IDENTITY = "ACME,PS1,1234,1.0"


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.connections += 1
        with suppress(OSError):
            for line in self.rfile:
                message = line.decode().strip()
                self.server.received.append(message)
                reply = self.server.replies.get(message)
                if isinstance(reply, list):
                    reply = reply.pop(0) if len(reply) > 1 else reply[0]
                if reply is not None:
                    self.wfile.write(reply.encode("latin-1") + b"\n")


@contextmanager
def scripted(replies=None, timeout_s=30):
    """A list of replies is given in turn, and its last for ever. None is silence."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Handler) as server:
        server.daemon_threads = True
        server.replies = {"*IDN?": IDENTITY, "SYST:ERR?": '+0,"No error"'} | (replies or {})
        server.received, server.connections = [], 0
        resource = f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        server.connection = Connection(resource, timeout_s=timeout_s)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
