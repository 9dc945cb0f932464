"""A pandapower file as plain tables.

pandapower's own reader imports the modules and builds the objects that a file names. Here only
numbers and texts are taken from it.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from neuralpi.common.errors import InputError
from neuralpi.common.text import read_text
from neuralpi.grids.case import excerpt, listed
from neuralpi.grids.pandapower_curves import read_curve

UNITS = ("ext_grid", "gen", "sgen")
_PASSIVE = ("line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward")
_LOADS = ("load", "motor", "storage", "asymmetric_load", "asymmetric_sgen")
_OTHERS = ("dcline", "poly_cost", "trafo_characteristic_table", "shunt_characteristic_table")
_TABLES = ("bus", *UNITS, *_PASSIVE, *_LOADS, *_OTHERS)
_SETTINGS = ("f_hz", "sn_mva", "version", "format_version")
_PLAIN = (bool, int, float, str)
_CURVES = "characteristic"


def read_content(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path))
        content = document.get("_object", document) if isinstance(document, dict) else None
        content = json.loads(content) if isinstance(content, str) else content
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}, line {getattr(error, 'lineno', 1)}: not valid JSON, or cut off. "
            "Save it again with pandapower.to_json."
        ) from None
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(f"{path}: not a pandapower network. Save one with pandapower.to_json.")
    return content


def filled_tables(content: dict[str, Any]) -> dict[str, Any]:
    """Each table that has rows, with its `columns`, `index` and `data`."""
    tables = {
        name: json.loads(entry["_object"])
        for name, entry in content.items()
        if isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame")
    }
    return {name: table for name, table in tables.items() if table.get("data")}


def unread(tables: dict[str, Any]) -> Iterator[str]:
    """Sentences that name the devices in service, and the other tables, that are not used."""
    others = []
    for name, table in tables.items():
        if name in (*_TABLES, _CURVES) or name.startswith(("res_", "_")) or "geodata" in name:
            continue
        if "in_service" not in table.get("columns", ()):
            others.append(excerpt(name))
            continue
        rows = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
        pairs = zip(table["index"], rows, strict=True)
        if labels := [_label(index, row) for index, row in pairs if row["in_service"]]:
            yield f"Left out of the table {excerpt(name)}: {listed(labels)}."
    if others:
        yield f"These tables of the network are left out: {listed(others, 30)}."


def network(path: Path, pandapower: Any, content: dict[str, Any], tables: dict[str, Any]) -> Any:
    import pandas as pd

    net = pandapower.create_empty_network(add_stdtypes=False)
    net.format_version = str(content.get("version", net.format_version))
    net.update({key: content[key] for key in _SETTINGS if type(content.get(key)) in _PLAIN})
    for name in filter(tables.get, _TABLES):
        table, types = tables[name], content[name].get("dtype", {})
        rows = [[x if type(x) in _PLAIN else None for x in row] for row in table["data"]]
        frame = pd.DataFrame(rows, index=table["index"], columns=table["columns"])
        numeric = [column for column, kind in types.items() if kind == "float64"]
        net[name] = frame.astype(dict.fromkeys(frame.columns.intersection(numeric), float))
        if "geo" in frame:
            net[name]["geo"] = None
    net = pandapower.convert_format(net)
    if table := tables.get(_CURVES):
        pairs = zip(table["index"], table["data"], strict=True)
        curves = [read_curve(path, index, row[0]) for index, row in pairs]
        net[_CURVES] = pd.DataFrame({"object": curves}, index=table["index"])
    return net


def _label(index: Any, row: dict[str, Any]) -> str:
    name = f" '{excerpt(row['name'])}'" if isinstance(row.get("name"), str) and row["name"] else ""
    buses = [str(row[key]) for key in ("bus", "from_bus", "to_bus") if key in row]
    place = f" at bus {excerpt(' and '.join(buses))}" if buses else ""
    return f"row {excerpt(str(index))}{name}{place}"
