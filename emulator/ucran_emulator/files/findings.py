"""What the readers understood and what they doubt, for `ucran check` to show."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import structlog

from ucran_model.arrays import Floats

log = structlog.get_logger()


@dataclass
class Findings:
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # as `check --json` has them
    warnings: list[str] = field(default_factory=list)
    area_m: Floats | None = None  # [2] width and height
    recorded_xy_m: Floats | None = None  # [N, 2] wherever users are in a recording
    request_times_s: Floats | None = None  # [N] of a trace, in order
    unlogged: list[Callable[[], object]] | None = None  # a list while the log is held back


_current: ContextVar[Findings | None] = ContextVar("findings", default=None)


@contextmanager
def collecting(*, quiet: bool = False) -> Iterator[Findings]:
    """Keeps the findings about the files that are read within the block.

    If `quiet`, its warnings are logged only if the block fails, since nobody would then show them.
    """
    findings = Findings(unlogged=[] if quiet else None)
    token = _current.set(findings)
    try:
        yield findings
    except Exception:
        for write in findings.unlogged or ():
            write()
        raise
    finally:
        _current.reset(token)


def current() -> Findings:
    """Where to note a finding. Outside `collecting`, it is forgotten."""
    return _current.get() or Findings()


def warn(event: str, path: str, **details: object) -> None:
    """Log a doubt about the file at `path`, and note it."""
    write = partial(log.warning, event, file=path, **details)
    if (unlogged := current().unlogged) is None:
        write()
    else:
        unlogged.append(write)
    facts = "; ".join(f"{key}: {value}" for key, value in details.items())
    current().warnings.append(f"{path}: {event} ({facts})")
