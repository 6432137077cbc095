"""A session in Python, for when a step depends on a result. It runs on the simulator.

Three new cells make a type reference. Two used cells, which never had references, are then graded
against it.
"""

import tempfile

from station import Session, Station

NEW = ["N-1", "N-2", "N-3"]
USED = {"U-1": "lli=0.03", "U-2": "lli=0.3,lam_n=0.2,lam_p=0.1,resistance_ohm=0.01"}

with (
    tempfile.TemporaryDirectory() as archive,
    Station(archive=archive) as station,
    Session(
        station, "Second life", limits={"soh_percent": {"min": 80}}, assume_yes=True
    ) as session,
):
    if not station.simulated:
        raise SystemExit("This example ages its cells, so it needs a simulated bench.")
    session.for_each(NEW, lambda serial: session.reference(serial, protocol="as-found"))
    station.add_type_reference("m50", NEW)

    def screen(serial: str) -> None:
        run = session.test(serial, against="m50", sim_age=USED[serial])
        if run.result and run.grade:
            soh = run.result.soh_percent
            print(f"{serial} (simulated): {soh.low:.0f} to {soh.high:.0f} %, {run.grade.verdict}")
            if run.grade.verdict == "fail":
                session.prompt(f"Put {serial} in the box for recycling.")

    session.for_each(USED, screen)
