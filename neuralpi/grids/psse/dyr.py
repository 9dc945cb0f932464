"""Reading a `.dyr` file: the rotor of each machine, and which units are inverters."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.text import read_text
from neuralpi.grids.case import Case, counted, excerpt, listed
from neuralpi.grids.dynamics import Dynamics, Rotor
from neuralpi.grids.psse.records import Record, split_fields, to_number

_ROUND = "T'do T''do T'qo T''qo H D Xd Xq X'd X'q X''d"
_SALIENT = "T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)"
_ROUND_WITH_TWO_AXES = f"{_ROUND} X''q Xl S(1.0) S(1.2)"

# The parameters of each machine model; "..." stands for more, which are not counted.
_MACHINES = {
    "GENCLS": "H D",
    "GENROU": f"{_ROUND} Xl S(1.0) S(1.2)",
    "GENROE": f"{_ROUND} Xl S(1.0) S(1.2)",
    "GENDCO": f"{_ROUND} ...",
    "GENSAL": _SALIENT,
    "GENSAE": _SALIENT,
    "GENTRA": "T'do H D Xd Xq X'd ...",
    **dict.fromkeys(
        ("GENTPF", "GENTPJ", "GENTPJ1", "GENTPJU1", "GENQEC", "GENQEC1", "GENQECU"),
        f"{_ROUND_WITH_TWO_AXES} ...",
    ),
}
# How the names begin of the models of converters, wind and solar plants, and static sources.
_INVERTERS = ("REGC", "REGF", "REEC", "WT", "PVGU", "PVD", "DERA", "CSVGN", "CSTAT", "CBEST")
_USER_MODEL = "BUS - ID NAME IC IT NI NC NS NV"


def read_dyr(path: Path, case: Case) -> Dynamics:
    dynamics, others, repeated = Dynamics(), Counter[str](), []
    for place, fields in _records(path):
        model, values = _model(place, fields)
        if model not in _MACHINES and not model.startswith(_INVERTERS):
            others[model] += 1
            continue
        head = Record.named(place, "BUS - ID", fields)
        key = int(head.number("BUS")), excerpt(head.text("ID", "1")).upper()
        if model in _MACHINES:
            repeated += [f"{key[0]} '{key[1]}'"] * (key in dynamics.rotors)
            dynamics.rotors[key] = _rotor(place, model, values)
        else:
            dynamics.inverters.add(key)
            others[model] += 1
    if repeated:
        case.assume(f"Of several machine models for one unit, the last counts: {listed(repeated)}.")
    if others:
        models = listed((f"{model} ({count})" for model, count in others.most_common()), 60)
        case.assume(
            f"Machines are classical: a constant voltage behind the transient reactance. Left out "
            f"of {path.name} are {counted(others.total(), 'record')} of other models: {models}."
        )
    return dynamics


def _records(path: Path) -> Iterator[tuple[str, list[str]]]:
    """A record runs over any number of lines, up to a slash."""
    fields: list[str] = []
    place = ""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if line.lstrip().startswith(("@!", "//")):
            continue
        more, ended = split_fields(line)
        place = place if fields else f"{path}, line {number}"
        fields += filter(None, more)
        if ended and fields:
            yield place, fields
            fields = []
    if fields and fields not in (["Q"], ["0"]):
        raise InputError(
            f"{place}: the file is cut off in the record that starts here. "
            "Copy it again, or end the record with a slash."
        )


def _model(place: str, fields: list[str]) -> tuple[str, list[str]]:
    """The name of a record's model, and its real parameters."""
    if len(fields) < 2 or to_number(fields[1]) is not None:
        raise InputError(
            f"{place}: this record names no model. Write it as bus 'MODEL' id parameters /, "
            "and check that it is a .dyr file."
        )
    model, values = excerpt(fields[1]).upper(), fields[3:]
    if model == "USRMDL":
        head = Record.named(place, _USER_MODEL, fields)
        model = excerpt(head.text("NAME")).upper()
        values = fields[len(head.fields) + head.code("NI", range(10_000), 0) :]
    if swallowed := [value for value in values if value.upper() in _MACHINES]:
        raise InputError(
            f"{place}: this record runs on into a {swallowed[0]} record. End it with a slash."
        )
    return model, values


def _rotor(place: str, model: str, values: list[str]) -> Rotor:
    names = _MACHINES[model].removesuffix(" ...")
    needed = len(names.split())
    if len(values) < needed or (len(values) > needed and names == _MACHINES[model]):
        raise InputError(
            f"{place}: {model} takes {needed} parameters, but has {len(values)}. "
            "Correct the record, and end it with a slash."
        )
    record = Record.named(place, names, values)
    return Rotor.checked(record.number("H"), record.number("D"), record.number("X'd", 0), place)
