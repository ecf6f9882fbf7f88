"""The limit on open files. Each station's connection takes one, and macOS allows 256 at first."""

import contextlib
import resource

from ucran_model import InputError

_RESERVE = 40  # for libraries, stores and operators
_WANTED = (65_536, 10_240)  # macOS may refuse more than the second, whatever its hard limit


def allow_connections(stations: int) -> None:
    """Raise this process's limit, and with it its children's. Refuse a run that cannot fit."""
    needed = stations + _RESERVE
    soft, hard = map(_finite, resource.getrlimit(resource.RLIMIT_NOFILE))
    for wanted in (*_WANTED, needed):
        if soft < (wanted := min(wanted, hard)):
            with contextlib.suppress(ValueError, OSError):
                limits = wanted, resource.getrlimit(resource.RLIMIT_NOFILE)[1]
                resource.setrlimit(resource.RLIMIT_NOFILE, limits)
                soft = wanted
    if soft < needed:
        raise InputError(
            f"{stations:,} stations need about {needed:,} open files, but this process may have "
            f"only {soft:,}; raise the hard limit (ulimit -Hn, or LimitNOFILE under systemd)"
        )


def _finite(limit: int) -> int:
    return 2**31 if limit == resource.RLIM_INFINITY else limit
