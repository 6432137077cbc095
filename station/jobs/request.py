"""Requests for runs. Making one refuses all that can be refused before anything is connected."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from protocols import Protocol, Step, load_protocol
from station.durations import parse_duration
from station.errors import InputError, raise_first
from station.jobs.baseline import Baseline, cell_type_of, find_baseline, protocol_against
from station.jobs.options import Options, ProtocolLike
from station.model.datasheet import sheet_of, sheet_slips
from station.results.grading import Limits, load_limits
from station.results.labels import Labels
from station.results.reachable import check_reachable
from station.results.result import check_method
from station.results.shown import QUANTITIES
from station.runner import check_leave_at, check_protocol, fit_protocol
from station.serials import clean_serial, serial_key
from station.traces.kinds import KINDS
from station.traces.samples import Kind

if TYPE_CHECKING:
    from station.archive import Archive
    from station.bench import Bench
    from station.model import CellType

# Every run names a protocol. A voltage reading's is never run.
NO_CURRENT = Protocol(name="no current", steps=(Step(c_rate=-1, duration_s=1),))
CHECK_PROTOCOL = "adaptive"
MAX_PRECISION = 50
_NEED_REFERENCE = {"lli_percent", "lam_n_percent", "lam_p_percent", "resistance_growth_ohm"}
_NEED_ROBUST = {"resistance_growth_ohm", "resistance_ohm"}


@dataclass(frozen=True)
class Request:
    """A run that passed every check that needs no instrument.

    `options` are as the user gave them. The other fields are what came of them, of the bench's
    defaults and of the archive. `notes` tell the operator what was decided for them.
    """

    serial: str
    kind: Kind
    protocol: Protocol
    baseline: Baseline
    options: Options
    limits: Limits | None
    leave_at: float | None
    labels: Labels
    notes: tuple[str, ...] = ()
    session: str | None = None

    @property
    def cell(self) -> CellType:
        return self.baseline.cell

    @property
    def reference_ids(self) -> tuple[str, ...]:
        return tuple(run.id for run in self.baseline.references)

    @property
    def adaptive(self) -> bool:
        """Whether it shows a result on the way, and ends as soon as that is good enough."""
        return KINDS[self.kind].estimated and self.protocol.has_checkpoints

    @property
    def max_s(self) -> float:
        """When a test that is still open is ended."""
        return _max_s(self.options.max_time)


def _max_s(given: float | str | None) -> float:
    if given is None:
        return math.inf
    try:
        seconds = parse_duration(given) if isinstance(given, str) else given
    except ValueError as error:
        raise InputError(f"The time limit {error}.") from None
    if isinstance(seconds, bool) or not (isinstance(seconds, int | float) and seconds > 0):
        raise InputError(f"The time limit must be above zero, such as '20 min', not {given!r}.")
    return seconds


def make_request(
    bench: Bench, archive: Archive, usual: CellType, kind: Kind, serial: str, options: Options
) -> Request:
    """The request for a run of this cell. `usual` is the station's cell type."""
    serial = clean_serial(serial)
    bench.check_serial(serial)
    check_options(bench, options)
    if KINDS[kind].drives:
        _check_not_condemned(archive, serial, bench.simulated)
    baseline = baseline_for(archive, bench.simulated, usual, kind, serial, options, bench.protocol)
    return request_with(baseline, bench, kind, serial, options)


def _check_not_condemned(archive: Archive, serial: str, simulated: bool) -> None:
    cell = archive.standing(serial, simulated=simulated)
    if cell and cell.run.rejects and cell.run.kind == "inspection":
        raise InputError(
            f"Cell {cell.serial!r} was rejected by sight, so it gets no current: {cell.run.reason} "
            f"If that was a slip, undo it with `station withdraw {cell.run.id}`."
        )


def check_options(bench: Bench, options: Options) -> None:
    """Refuse the options that would be wrong for any cell."""
    if not isinstance(options.sim_age, str | None):
        raise InputError(
            f"Give sim_age as text, such as 'lli=0.1,lam_n=0.08', not {options.sim_age!r}."
        )
    bench.check_sim_age(options.sim_age)
    bench.check_sim_soc(options.sim_soc)
    check_leave_at(options.leave_at)
    _max_s(options.max_time)
    Labels(options.lot, options.cycles, options.note)
    check_gradable(limits_of(options), options.method)
    precision = options.precision
    if precision is not None and not (
        isinstance(precision, int | float) and 0 < precision <= MAX_PRECISION
    ):
        raise InputError(
            f"The precision is in points of SOH, above 0 and at most {MAX_PRECISION}, not "
            f"{precision!r}. Write 1 for an interval of 1 point either way."
        )


def baseline_for(
    archive: Archive,
    simulated: bool,
    usual: CellType,
    kind: Kind,
    serial: str,
    options: Options,
    preferred: ProtocolLike | None = None,
) -> Baseline:
    """What the archive holds for this run: at least its cell type. `preferred` is the bench's."""
    if KINDS[kind].becomes_reference:
        return Baseline(options.cell or usual, None)
    if KINDS[kind].estimated:
        return find_baseline(archive, serial, simulated, usual, options, preferred)
    if held := archive.reference(serial, simulated=simulated):
        return Baseline(held.cell, protocol_against(held.protocol, held.cell, preferred))
    return Baseline(cell_type_of(archive, serial, simulated, usual, options), None)


def request_with(
    baseline: Baseline, bench: Bench, kind: Kind, serial: str, options: Options
) -> Request:
    """The request for a run whose baseline is known, and whose options are checked."""
    if baseline.protocol is None:  # the type in a stored reference can no longer be edited
        raise_first(sheet_slips(sheet_of(baseline.cell)), confirmed=True)
    protocol, scaled = _protocol(baseline, bench, kind, options)
    if KINDS[kind].drives:
        check_protocol(protocol, baseline.cell)
    limits = limits_of(options)
    check_gradable(limits, options.method, baseline)
    leave_at = bench.leave_at if options.leave_at is None else options.leave_at
    labels = Labels(options.lot, options.cycles, options.note)
    notes = (scaled,) if scaled else ()
    request = Request(serial, kind, protocol, baseline, options, limits, leave_at, labels, notes)
    if (options.precision or options.max_time) and not request.adaptive:
        raise InputError(
            f"This test replays the protocol {protocol.name!r}, which has a fixed length, so it "
            "cannot go on to a precision or end at a time limit. Tests under 'as-found' and "
            "'adaptive' can."
        )
    return request


def _protocol(
    baseline: Baseline, bench: Bench, kind: Kind, options: Options
) -> tuple[Protocol, str | None]:
    """The protocol to run, and a sentence if it was scaled down to the cell type's limits."""

    def fitted(name: ProtocolLike) -> tuple[Protocol, str | None]:
        protocol = name if isinstance(name, Protocol) else load_protocol(name)
        return fit_protocol(protocol, baseline.cell)

    if not KINDS[kind].drives:
        return NO_CURRENT, None
    if (own := KINDS[kind].protocol) and not options.check:
        protocol, scaled = fitted(options.protocol or own)
        if protocol.cycle is None:
            raise InputError(
                f"The protocol {protocol.name!r} has no cycle, so it measures no capacity. "
                f"Use {own!r}, or add --check to follow its steps with a cycle."
            )
        return protocol, scaled
    if baseline.protocol is None:
        fallback = CHECK_PROTOCOL if options.check else "default"
        protocol, scaled = fitted(options.protocol or bench.protocol or fallback)
    elif options.protocol is None:
        protocol, scaled = baseline.protocol, None
    else:
        protocol, scaled = fitted(options.protocol)
        replays = protocol.content_hash == baseline.protocol.content_hash
        if not (replays or protocol.suits_any_cycle(baseline.protocol)):
            raise InputError(
                f"This cell's tests replay the protocol {baseline.protocol.name!r}. Give no other"
                + (", or 'as-found'." if baseline.protocol.cycle else ", or take a new reference.")
            )
    if options.check and not protocol.has_checkpoints:
        usual = fitted(CHECK_PROTOCOL)[0].cycle
        assert usual is not None
        cycle = (protocol.cycle or usual).model_copy(
            update={"checkpoint_every": usual.checkpoint_every}
        )
        name = f"{protocol.name[:90]}+cycle"
        protocol = protocol.model_copy(update={"name": name, "cycle": cycle})
    return protocol, scaled


def limits_of(options: Options) -> Limits | None:
    return None if options.limits is None else load_limits(options.limits)


def check_gradable(limits: Limits | None, method: str, baseline: Baseline | None = None) -> None:
    """Refuse an unknown method, and limits that the test will not estimate or cannot reach."""
    check_method(method)
    names = limits.names if limits else set()
    if method != "robust" and names & _NEED_ROBUST:
        raise InputError(
            f"The {method} method does not estimate resistance, so it cannot be graded. "
            "Use the robust method, or drop that limit."
        )
    if baseline:
        check_reachable(limits, baseline.cell.nominal_capacity_ah)
    learned = baseline and baseline.learned
    if learned and not learned.has_references and (lacking := sorted(names & _NEED_REFERENCE)):
        raise InputError(
            f"{QUANTITIES[lacking[0]][0]} is relative to a reference, and this test has none. "
            f"Drop the limit on {lacking[0]}."
        )


def distinct(serials: Iterable[str]) -> list[str]:
    """The serials, cleaned. A repeated one is refused: it means that a label was misread."""
    if isinstance(serials, str):
        raise InputError(f"Give a list of serials, not the text {serials!r}.")
    found: dict[str, str] = {}
    for serial in map(clean_serial, serials):
        if (key := serial_key(serial)) in found:
            raise InputError(f"{found[key]} is in the list twice. List each cell once.")
        found[key] = serial
    return list(found.values())
