"""ns-2 movement scripts, as setdest, BonnMotion and SUMO's traceExporter write them.

    $node_(0) set X_ 390.8                             where a node starts; also Y_ and Z_
    $ns_ at 2.0 "$node_(0) setdest 386.2 170.3 4.5"    from then on it heads there at 4.5 m/s
    $ns_ at 9.0 "$node_(0) set X_ 10"                  it jumps

A node waits where it arrives, and a new command interrupts the one before.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ucran_emulator.files.decoding import Text
from ucran_emulator.files.sheets import HeadedRows, from_rows
from ucran_emulator.files.splitting import numbered_blocks

LAYOUT = "ns-2 movement"
_NUMBER = r"[+-]?(?:\d{1,20}(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d\d?)?(?![\w.])"
_COMMAND = re.compile(
    rf'\s*(?:\$\w+\s+at\s+({_NUMBER})\s+"\s*)?\\?\$[A-Za-z_]+\(?(\d+)\)?\s+'
    rf"(?:set\s+([XYZ])_\s+({_NUMBER})|setdest\s+({_NUMBER})\s+({_NUMBER})\s+({_NUMBER}))"
)
_MOVEMENT = r"(?m)^[^#\n]{0,200}\$.{1,40} (set [XY]_|setdest) "


class _Fix(NamedTuple):
    time_s: float
    place: complex  # x + iy in metres


class _Command(NamedTuple):
    time_s: float
    x_m: float | None
    y_m: float | None
    speed_mps: float = math.inf


@dataclass
class _Node:
    start: dict[str, float] = field(default_factory=dict)
    commands: list[_Command] = field(default_factory=list)


def recognise(content: Text) -> bool:
    return bool(re.search(_MOVEMENT.encode(), content.head[:65536]))


def movement_rows(content: Text, *, timed: bool) -> HeadedRows:
    """A fix wherever a node starts, turns or stops. If not `timed`, only where each starts."""
    nodes, broken = _nodes(content)
    tracks = {name: fixes for name, node in nodes.items() if (fixes := _fixes(node))}
    end_s = max((fixes[-1].time_s for fixes in tracks.values()), default=0.0)

    def rows() -> Iterator[Sequence[str]]:
        for name, fixes in tracks.items():
            if fixes[-1].time_s < end_s:
                fixes.append(_Fix(end_s, fixes[-1].place))
            for time_s, place in fixes if timed else fixes[:1]:
                yield name, repr(time_s), repr(place.real), repr(place.imag)

    parsed = from_rows(LAYOUT, ("id", "time (s)", "x (m)", "y (m)"), rows())
    return replace(parsed, skipped_lines={"a movement that cannot be read": broken})


def _nodes(content: Text) -> tuple[dict[str, _Node], list[int]]:
    """Each node's commands, and the lines that were meant as commands but are broken."""
    nodes: dict[str, _Node] = defaultdict(_Node)
    broken = []
    for first_line, block in numbered_blocks(content):
        for number, line in enumerate(block.decode().split("\n"), first_line):
            if not (match := _COMMAND.match(line)):
                broken += [number] if re.match(_MOVEMENT, line) else []
                continue
            time_s, name, axis, value, *heading = match.groups()
            if not axis:
                nodes[name].commands.append(_Command(float(time_s or 0), *map(float, heading)))
            elif time_s is None:
                nodes[name].start[axis] = float(value)
            elif axis != "Z":
                x_m, y_m = (float(value), None) if axis == "X" else (None, float(value))
                nodes[name].commands.append(_Command(float(time_s), x_m, y_m))
    return nodes, broken


def _fixes(node: _Node) -> list[_Fix]:
    """A node that is given no start appears at the first place that a command names."""
    commands = sorted(node.commands, key=lambda command: command.time_s)
    xs = [x for x in (node.start.get("X"), *(c.x_m for c in commands)) if x is not None]
    ys = [y for y in (node.start.get("Y"), *(c.y_m for c in commands)) if y is not None]
    if not (xs and ys):
        return []
    fixes = [_Fix(0.0 if node.start else commands[0].time_s, complex(xs[0], ys[0]))]
    ends_s = [*(command.time_s for command in commands[1:]), math.inf]
    for (time_s, x_m, y_m, speed_mps), until_s in zip(commands, ends_s, strict=False):
        here = fixes[-1].place
        goal = complex(here.real if x_m is None else x_m, here.imag if y_m is None else y_m)
        if time_s > fixes[-1].time_s + 1e-9:
            fixes.append(_Fix(time_s, here))
        if speed_mps > 0 and goal != here:
            arrival_s = time_s + abs(goal - here) / speed_mps
            if arrival_s <= until_s:
                fixes.append(_Fix(arrival_s, goal))
            elif until_s > time_s:
                done = (until_s - time_s) / (arrival_s - time_s)
                fixes.append(_Fix(until_s, here + done * (goal - here)))
    return fixes
