"""The files that SUMO starts from: straight roads side by side, one for each scenario."""

from pathlib import Path

from neuralpi.common.arrays import Array


def write_roads(file: Path, roads: int, length: float, speed_limit: float) -> None:
    """Roads `road0`, `road1`, ... of one lane each. They need no `netconvert`."""
    edges, junctions = [], []
    for road in range(roads):
        y = 10 * road
        edges.append(
            f'<edge id="road{road}" from="start{road}" to="end{road}">'
            f'<lane id="road{road}_0" index="0" speed="{speed_limit}" length="{length}" '
            f'shape="0,{y} {length},{y}"/></edge>'
        )
        junctions += [
            f'<junction id="{name}{road}" type="dead_end" x="{x}" y="{y}" incLanes="{incoming}" '
            f'intLanes="" shape="{x},{y - 2} {x},{y + 2}"/>'
            for name, x, incoming in (("start", 0, ""), ("end", length, f"road{road}_0"))
        ]
    box = f"0,0,{length},{10 * roads}"
    location = (
        f'<location netOffset="0,0" convBoundary="{box}" origBoundary="{box}" projParameter="!"/>'
    )
    file.write_text("\n".join(['<net version="1.20">', location, *edges, *junctions, "</net>"]))


def vehicle_name(road: int, vehicle: int) -> str:
    return f"{road}.{vehicle}"


def write_vehicles(file: Path, types: dict[str, Array], positions: Array, speeds: Array) -> None:
    """A platoon on each road. `types` holds SUMO's attributes by vehicle, `speeds` is by road."""
    lines = ["<routes>"]
    for vehicle in range(len(positions)):
        attributes = " ".join(f'{name}="{values[vehicle]}"' for name, values in types.items())
        lines.append(f'<vType id="type{vehicle}" {attributes} minGap="0" sigma="0" speedDev="0"/>')
    for road, row in enumerate(speeds):
        lines.append(f'<route id="route{road}" edges="road{road}"/>')
        # SUMO would hold back a vehicle that starts closer than its own drivers dare.
        lines += [
            f'<vehicle id="{vehicle_name(road, vehicle)}" type="type{vehicle}" route="route{road}" '
            f'depart="0" departPos="{position}" departSpeed="{speed}" insertionChecks="none"/>'
            for vehicle, (position, speed) in enumerate(zip(positions, row, strict=True))
        ]
    file.write_text("\n".join([*lines, "</routes>"]))
