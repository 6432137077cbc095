"""What `station emulate` costs: CPU, memory and reply times, with DFN cells. Linux only.

    python benchmarks/emulators.py [SECONDS]

Plain socket clients read every Keithley 2460 each second of the rig's time, and all change their
current together every 60 s. The baseline is the same load on equivalent-circuit cells.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import yaml

from drivers import RealClock

SETUP = (
    ":OUTP:SMOD HIMP;:SOUR:FUNC CURR;:SOUR:CURR:RANG 5;:SENS:FUNC 'VOLT';:SENS:VOLT:RSEN ON;"
    ":SENS:VOLT:AZER OFF;:OUTP ON;*OPC?"
)
READING_S = 0.0408
STATION = "import sys; from station.cli import main; sys.exit(main())"


def client(resource, clock, duration_s):
    """Reply times in host seconds: of setpoints, and of readings beyond their integration."""
    _, host, port, _ = resource.split("::")
    setpoints_s, readings_s = [], []
    with socket.create_connection((host, int(port))) as link, link.makefile("rb") as replies:

        def ask(message):
            started = time.perf_counter()
            link.sendall(message.encode() + b"\n")
            replies.readline()
            return time.perf_counter() - started

        ask(SETUP)
        for second in range(1, int(duration_s)):
            clock.sleep_until(second)
            if second % 60 == 1:
                setpoints_s.append(ask(f":SOUR:CURR {(5, -5)[second // 60 % 2]};*OPC?"))
            clock.sleep_until(second + 0.5)
            readings_s.append(ask(':READ? "defbuffer1", SOUR, READ') - READING_S / clock.rate)
    return setpoints_s, readings_s


def usage(pid):
    """CPU seconds and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().split()
    cpu_s = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return cpu_s, int(fields[23]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def measure(channels, speed, cell, host_s):
    with tempfile.TemporaryDirectory() as folder:
        bench = Path(folder, "bench.yaml")
        command = [sys.executable, "-c", STATION, "emulate", "keithley2460", "--soc", "0.5"]
        command += [f"--write-bench={bench}", f"--state={folder}/state.json"]
        command += [f"--channels={channels}", f"--speed={speed}", f"--cell-model={cell}"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as emulator:
            try:
                while not bench.exists() and emulator.poll() is None:
                    time.sleep(0.1)
                written = yaml.safe_load(bench.read_text())
                rigs = written.get("channels", {"1": written}).values()
                clock, (cpu_s, _) = RealClock(speed), usage(emulator.pid)
                with ThreadPoolExecutor(channels) as pool:
                    clients = [
                        pool.submit(client, rig["cycler"]["resource"], clock, host_s * speed)
                        for rig in rigs
                    ]
                    time.sleep(host_s / 2)
                    _, halfway_mb = usage(emulator.pid)
                end_cpu_s, end_mb = usage(emulator.pid)
            finally:
                emulator.terminate()
    setpoints_ms, readings_ms = (
        1e3 * np.concatenate([each.result()[kind] for each in clients]) for kind in (0, 1)
    )
    print(
        f"{channels:2} x speed {speed:<3} {cell:8} CPU {(end_cpu_s - cpu_s) / host_s:4.0%}   "
        f"{halfway_mb:.0f} then {end_mb:.0f} MB   "
        f"setpoint {np.median(setpoints_ms):.1f} ms (worst {setpoints_ms.max():.0f})   "
        f"reading {np.median(readings_ms):.1f} ms (worst {readings_ms.max():.0f})   "
        f"took {clock.now() / speed / host_s:.2f} times the schedule"
    )


if __name__ == "__main__":
    seconds = float(sys.argv[1]) if len(sys.argv) > 1 else 130
    for cell_model in ("circuit", "dfn"):
        measure(16, 1, cell_model, seconds)
        measure(1, 100, cell_model, seconds / 4)
