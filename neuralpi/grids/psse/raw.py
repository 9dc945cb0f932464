"""Reading a `.raw` file section by section."""

import cmath
import math
import re
from collections import Counter
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.grids.case import Branch, BusKind, Case, Load, Unit, counted, excerpt, listed
from neuralpi.grids.psse import converters, layouts, load_buses, transformers
from neuralpi.grids.psse.records import Lines, Record, split_fields, to_number

_STATUS = range(2)
_UNLIMITED_MW = 9999.0  # the default of PT
_INDUCTION_VARS_PER_WATT = 0.5


def read_raw(path: Path) -> Case:
    return _Reader(Lines(path)).read()


def _header(lines: Lines) -> tuple[Case, int]:
    while not (text := lines.text()).strip():
        pass
    header = Record.named(lines.place, "IC SBASE REV XFRRAT NXFRAT BASFRQ", split_fields(text)[0])
    if header.number("IC", 0) != 0:
        raise InputError(
            f"{header.place}: IC is not 0, so the file only changes another case. "
            "Export the whole case."
        )
    case = Case(lines.path, header.positive("SBASE", 100.0))
    case.frequency = header.positive("BASFRQ") if header.number("BASFRQ", 0) else None
    lines.text(), lines.text()  # the titles
    version = header.number("REV", 0) or _unstated_version(text, lines, case)
    if version not in tuple(layouts.VERSIONS):
        raise InputError(
            f"{header.place}: PSS/E version {version:g} is not read. "
            "Export the case in a version from 30 to 36."
        )
    return case, int(version)


def _unstated_version(header: str, lines: Lines, case: Case) -> int:
    """Before version 31, the version stood at most in the header's comment."""
    if remark := re.search(r"/.*?PSS\D{1,8}(\d\d)", header, re.IGNORECASE):
        return int(remark.group(1))
    version = 30 if len(lines.peek()) in (10, 11) else 33
    case.assume(f"The file states no version. Going by its first bus, it is read as {version}.")
    return version


class _Reader:
    def __init__(self, lines: Lines) -> None:
        self.lines = lines
        self.case, self.version = _header(lines)
        self.transformers: list[transformers.Transformer] = []
        self.corrections: dict[float, transformers.Correction] = {}
        self.remote: list[int] = []
        self.labels: set[str] = set()
        self.left_out = Counter[str]()
        self.unmodelled: dict[str, list[str]] = {}

    def read(self) -> Case:
        if self.version >= 34 and not to_number(self.lines.peek()[0]):
            self.left_out["system-wide"] = len(list(self.lines.section("system-wide")))
        for section in layouts.sections(self.version):
            if section in layouts.OPTIONAL_SECTIONS and self.lines.exhausted:
                break
            for fields in self.lines.section(section):
                if section == "substation":  # the last section, with sections of its own
                    self.case.leave_out("The nodes and breakers inside substations are left out.")
                    break
                self.take(section, fields)
        transformers.add_all(self.case, self.transformers, self.corrections)
        load_buses.settle_units(self.case)
        self.report()
        return self.case

    def take(self, section: str, fields: list[str]) -> None:
        if section == "impedance correction":
            number, table = transformers.read_correction(fields, self.lines, self.version)
            self.corrections[number] = table
        elif add := _ADDERS.get(section):
            names = layouts.field_names(section, self.version)
            add(self, Record.named(self.lines.place, names, fields))
        elif section == "GNE":
            self.name("GNE devices", f"'{excerpt(fields[0])}'")
            self.skip_model_data(fields)
        else:
            self.left_out[section] += 1

    def name(self, what: str, label: str) -> None:
        self.unmodelled.setdefault(what, []).append(label)

    def more(self, kind: str) -> Record:
        return self.lines.record(layouts.field_names(kind, self.version))

    def bus_of(self, record: Record, name: str = "I") -> int:
        # A minus sign marks the metered end of a branch.
        return self.case.bus(abs(record.number(name)), record.place)

    def live(self, record: Record, name: str, kind: str) -> bool:
        return self.case.in_service(record.code(name, _STATUS, 1), kind)

    def per_unit(self, record: Record, real: str, imaginary: str) -> complex:
        return record.pair(real, imaginary) / self.case.base_mva

    def bus(self, record: Record) -> None:
        voltage = cmath.rect(record.number("VM", 1.0), math.radians(record.number("VA", 0.0)))
        number, kind = record.number("I"), record.number("IDE", 1)
        self.case.add_bus(number, kind, voltage, record.number("BASKV", 0.0), record.place)
        if record.pair("GL", "BL"):
            self.fixed_shunt(record)

    def load(self, record: Record) -> None:
        load = Load(
            self.bus_of(record),
            power=self.per_unit(record, "PL", "QL"),
            current=self.per_unit(record, "IP", "IQ"),
            impedance=self.per_unit(record, "YP", "YQ").conjugate(),
        )
        if record.number("DGENF", 0):
            load.power -= self.per_unit(record, "DGENP", "DGENQ")
        if self.live(record, "STATUS", "load"):
            self.case.loads.append(load)

    def fixed_shunt(self, record: Record) -> None:
        drawn = self.per_unit(record, "GL", "BL").conjugate()
        if self.live(record, "STATUS", "shunt"):
            self.case.loads.append(Load(self.bus_of(record), impedance=drawn))

    def switched_shunt(self, record: Record) -> None:
        drawn = -1j * record.number("BINIT", 0.0) / self.case.base_mva
        if self.live(record, "STAT", "switched shunt"):
            self.case.loads.append(
                Load(self.bus_of(record), impedance=drawn, kind="switched shunt")
            )
            self.case.assume("Switched shunts stay at their initial setting, BINIT.")

    def generator(self, record: Record) -> None:
        bus, base = self.case.buses[self.bus_of(record)], self.case.base_mva
        if not self.live(record, "STAT", "unit"):
            return
        voltage = None if bus.kind == BusKind.LOAD else record.positive("VS", 1.0)
        if bus.kind == BusKind.GENERATOR and record.number("IREG", 0) not in (0, bus.number):
            self.remote.append(bus.number)
            voltage = abs(bus.voltage) if abs(bus.voltage) > 0.5 and bus.voltage != 1 else voltage
        most, reactance = record.number("PT", _UNLIMITED_MW), record.number("ZX", 0.0)
        unit = Unit(
            bus.number,
            excerpt(record.text("ID", "1")).upper(),
            self.per_unit(record, "PG", "QG"),
            voltage,
            rating=record.positive_or("MBASE", base) / base,
            max_power=math.inf if most == _UNLIMITED_MW else most / base,
            source_reactance=reactance if reactance > 0 else None,
            step_up_reactance=max(record.number("XT", 0.0), 0.0),
            inverter=record.number("WMOD", 0) > 0,
        )
        if unit.label in self.labels:
            raise InputError(f"{record.place}: unit {unit.label} is listed twice. Change one ID.")
        self.labels.add(unit.label)
        self.case.units.append(unit)

    def branch(self, record: Record) -> None:
        branch = Branch(
            self.bus_of(record),
            self.bus_of(record, "J"),
            complex(record.number("R", 0.0), record.number("X")),
            charging=1j * record.number("B", 0.0),
            start_shunt=record.pair("GI", "BI"),
            end_shunt=record.pair("GJ", "BJ"),
        )
        if self.live(record, "ST", "branch"):
            self.case.branches.append(branch)
            # Some writers omit BP. They have MET in its place, and an even number of fields.
            if record.text("BP") == "1" and len(record.fields) % 2:
                self.name("bypasses of the branches", f"{branch.start}-{branch.end}")

    def voltage_droop(self, record: Record) -> None:
        if self.live(record, "STATUS", "voltage droop control"):
            self.name("voltage droop controls", f"'{excerpt(record.text('NAME'))}'")

    def switching_device(self, record: Record) -> None:
        ends = self.bus_of(record), self.bus_of(record, "J")
        if self.case.in_service(record.code("STAT", range(3), 1), "switching device"):  # 2: stuck
            impedance = 1j * record.number("X", 1e-4)
            self.case.branches.append(Branch(*ends, impedance, kind="switching device"))

    def transformer(self, record: Record) -> None:
        impedances = self.more("impedances")
        windings = [self.more("winding") for _ in range(3 if record.number("K", 0) else 2)]
        self.transformers.append(transformers.Transformer(record, impedances, windings))

    def two_terminal(self, record: Record) -> None:
        ends = self.more("converter"), self.more("converter")
        converters.add_two_terminal(self.case, record, *ends)

    def vsc(self, record: Record) -> None:
        converters.add_vsc(self.case, record, [self.more("VSC converter") for _ in range(2)])

    def multi_terminal(self, record: Record) -> None:
        ends, buses, links = (record.code(n, range(100), 0) for n in ("NCONV", "NDCBS", "NDCLN"))
        terminals = [self.more("multi-terminal converter") for _ in range(ends)]
        for _ in range(buses + links):
            self.lines.text()
        converters.add_multi_terminal(self.case, record, terminals)

    def facts(self, record: Record) -> None:
        converters.add_facts(self.case, record)

    def induction_machine(self, record: Record) -> None:
        if self.live(record, "STAT", "induction machine"):
            power = record.number("PSET") / self.case.base_mva
            drawn = complex(power, _INDUCTION_VARS_PER_WATT * abs(power))
            self.case.loads.append(Load(self.bus_of(record), drawn, kind="induction machine"))
            self.case.assume("Induction machines draw PSET, and half as much reactive power.")

    def skip_model_data(self, fields: list[str]) -> None:
        """A GNE record goes on with a line of status, and its values at ten a line."""
        terminals = Record.named(self.lines.place, "- - NTERM", fields).code("NTERM", range(99), 1)
        sizes = Record.named(self.lines.place, "NREAL NINTG NCHAR", fields[3 + terminals :])
        lines = sum(math.ceil(sizes.code(name, range(9999), 0) / 10) for name in sizes.fields)
        for _ in range(1 + lines):
            self.lines.text()

    def report(self) -> None:
        if self.remote:
            self.case.assume(
                "Units that regulate a remote bus hold their own bus at its stored voltage, or at "
                f"VS where none is stored: at bus {listed(dict.fromkeys(self.remote))}."
            )
        for what, labels in self.unmodelled.items():
            self.case.leave_out(f"Left out: the {what} {listed(labels)}.")
        if records := [counted(n, f"{name} record") for name, n in self.left_out.items() if n]:
            self.case.assume(f"Left out: {', '.join(records)}.")


_ADDERS = {
    "bus": _Reader.bus,
    "load": _Reader.load,
    "fixed shunt": _Reader.fixed_shunt,
    "voltage droop": _Reader.voltage_droop,
    "generator": _Reader.generator,
    "branch": _Reader.branch,
    "switching device": _Reader.switching_device,
    "transformer": _Reader.transformer,
    "two-terminal DC": _Reader.two_terminal,
    "VSC DC": _Reader.vsc,
    "multi-terminal DC": _Reader.multi_terminal,
    "FACTS": _Reader.facts,
    "switched shunt": _Reader.switched_shunt,
    "induction machine": _Reader.induction_machine,
}
