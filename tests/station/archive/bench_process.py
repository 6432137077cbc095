"""Benches in processes of their own, for tests to kill."""

import os
import sys
import time

from sqlalchemy import Engine, event

from station.archive import Archive, ReferenceTaken
from station.errors import InputError
from tests.station.archive import lab


def say(*words):
    sys.stdout.write(" ".join(map(str, words)) + "\n")
    sys.stdout.flush()


def hang(archive):
    """Record ten samples and never finish."""
    writer = lab.fill(lab.start(archive))
    say(writer.id)
    sys.stdin.read()


def work(archive, name):
    """Race for a shared cell's reference, then test own cells until killed or out of cells."""
    lab.setup()
    say("ready")
    sys.stdin.readline()
    try:
        say("won", lab.record(archive, "shared", bench=name).id)
    except ReferenceTaken as taken:
        say("lost", taken.run.id)
    except InputError:
        pass
    for number in range(3):
        for kind in ("reference", "test"):
            writer = lab.start(archive, f"{name}-{number}", kind, bench=name)
            say("started", writer.id)
            lab.fill(writer)
            if number == 1:
                while len(archive.samples(writer.id)) < 10:
                    time.sleep(0.1)
                say("spooled", writer.id)
            say("finished", writer.finish(lab.COMPLETED).id)
        say("estimated", archive.add_result(writer.id, lab.result()).id)


def die_after(statement):
    """End the process, with no cleaning up, once it has run a statement that begins so."""

    @event.listens_for(Engine, "after_cursor_execute")
    def watch(connection, cursor, text, *_):
        if text.strip().startswith(statement):
            os._exit(9)
        if text == "BEGIN IMMEDIATE":  # so that SQLite's changes reach the file at once
            cursor.execute("PRAGMA cache_size = 1")


if __name__ == "__main__":
    role, location, *arguments = sys.argv[1:]
    if role == "upgrade":
        die_after(*arguments)
        Archive(location)
    else:
        {"hang": hang, "work": work}[role](Archive(location), *arguments)
