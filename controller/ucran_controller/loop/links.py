"""Putting together what all stations have heard, one entry a user and one a link.

Where stations disagree about a user, the majority is believed. Shapes: M stations, U users,
L links, A antennas.
"""

import functools
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, chain, compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ucran_controller.loop.catalogue import NO_TASK, Catalogue
from ucran_controller.loop.history import in_natural_order
from ucran_model import limits
from ucran_model.arrays import Bools, Floats, Ints, read_only
from ucran_protos.checks import SMALLEST_RATE, BadMessageError, HeardColumns, check_user_ids
from ucran_protos.pools import BITS, POWER_W, SERVICE, UPLOAD_BACKLOG_S, ReportedLinks
from ucran_protos.v1 import station_pb2 as pb

_COLUMNS = ("bands", "powers_w", "services", "bits", "cycles", "upload_backlogs_s")
# Relative, for all columns but the last. It allows for float32 sources.
_AGREEMENT = np.array([0, 1e-6, 0, 1e-6, 1e-6])[:, None]
_MOST_CANDIDATES = 16  # in the vote on one user; bounds its work


class Links(NamedTuple):
    user_ids: tuple[str, ...]  # [U]
    users: Floats  # [6, U] as in ReportedLinks, with the catalogue's numbers for services
    user: Ints  # [L]
    station: Ints  # [L]
    attached: Bools  # [L]
    csi: NDArray[np.complex64]  # [L, A]


def are_sound(links: ReportedLinks, hellos: dict[str, pb.Hello], catalogue: Catalogue) -> bool:
    """Whether a pool's links surely keep every rule. If not, each station's part is checked."""
    if not len(links.user):
        return True
    users, csi, width = links.users, links.csi, links.csi.shape[1]
    antennas = [hellos[name].antennas if name in hellos else width for name in links.station_ids]
    amounts = np.concatenate([users[POWER_W], users[BITS:].ravel(), links.estimation_error])
    # Each comparison fails for a NaN. The sum of all powers bounds each link's.
    return bool(
        amounts.min() >= 0
        and max(amounts.max(), links.noise_w.max()) <= limits.MAX_QUANTITY
        and (noise_w := links.noise_w.min()) >= SMALLEST_RATE
        and (float(np.vdot(csi, csi).real) + 1e-37) * users[POWER_W].max()
        <= limits.MAX_SNR * noise_w / 2
        and (links.positions_m is None or np.isfinite(links.positions_m).all())
        and _are_ids(links.user_ids)
        and catalogue.numbers(links.service_ids)[users[SERVICE].astype(int)].min() >= NO_TASK
        and max(antennas) <= width
        and (
            min(antennas) == width
            or not csi[np.arange(width) >= np.array(antennas)[links.station, None]].any()
        )
    )


def of_pool(links: ReportedLinks, columns: Ints, catalogue: Catalogue) -> Links:
    """`columns` [S] has each station's place in the problem, or -1 if it takes no part."""
    links, users = links.of_stations(columns >= 0), links.users.copy()
    users[SERVICE] = catalogue.numbers(links.service_ids)[users[SERVICE].astype(int)]
    return Links(
        links.user_ids, users, links.user, columns[links.station], links.attached, links.csi
    )


def of_stations(heard: Sequence[HeardColumns], columns: Sequence[int], antennas: int) -> Links:
    """The links of stations that reported one by one. Each link has its own user entry."""

    def column(name: str) -> Floats:
        return np.fromiter(chain.from_iterable([getattr(each, name) for each in heard]), float)

    user_ids = tuple(chain.from_iterable(each.user_ids for each in heard))
    station = np.repeat(columns, [len(each.bands) for each in heard]).astype(int)
    users, csi = np.array([column(name) for name in _COLUMNS]), [each.csi for each in heard]
    attached = column("attached") > 0
    return Links(
        user_ids, users, np.arange(len(station)), station, attached, _stacked(csi, antennas)
    )


def joined(
    parts: Sequence[Links], gateways: list[int], antennas: int
) -> tuple[Links, dict[int, str]]:
    """All `parts` with each user once, in natural order, and for stations outvoted, on whom.

    `gateways` are the stations that are gateways.
    """
    stated_ids, users, row, station, attached, csi = _end_to_end(parts, antennas)
    user_ids, number = _numbered(stated_ids)
    user = number[row]
    is_heard = np.bincount(user, minlength=len(user_ids)) > 0
    if np.count_nonzero(is_heard) < len(user_ids):
        user_ids = tuple(compress(user_ids, is_heard.tolist()))
        user = (is_heard.cumsum() - 1)[user]
    if len(is_heard) == len(stated_ids):  # no user is stated twice, so there is nothing to vote on
        users = users.take(number.argsort()[is_heard], axis=1)
        return Links(user_ids, users, user, station, attached, csi), {}

    order = np.argsort(station, kind="stable")  # a tie goes to the first station
    stated, user, station = users[:, row[order]], user[order], station[order]
    if gateways:
        _share_tasks(stated, user, np.isin(station, gateways))
    facts, agrees = _majority(stated[:UPLOAD_BACKLOG_S], user, len(user_ids))
    outvoted = zip(station[~agrees].tolist(), user[~agrees].tolist(), strict=True)
    disputes = {column: user_ids[about] for column, about in outvoted}
    backlog_s, kept = np.zeros(len(user_ids)), order[agrees]
    if stated[UPLOAD_BACKLOG_S].any():
        np.maximum.at(backlog_s, user[agrees], stated[UPLOAD_BACKLOG_S, agrees])
    users = np.concatenate([facts, backlog_s[None]])
    return Links(
        user_ids, users, user[agrees], station[agrees], attached[kept], csi[kept]
    ), disputes


def _end_to_end(parts: Sequence[Links], antennas: int) -> Links:
    if len(parts) == 1 and parts[0].csi.shape[1] == antennas:
        return parts[0]
    starts = accumulate([len(part.user_ids) for part in parts], initial=0)
    return Links(
        tuple(chain.from_iterable(part.user_ids for part in parts)),
        np.concatenate([part.users for part in parts], axis=1),
        np.concatenate([part.user + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.station for part in parts]),
        np.concatenate([part.attached for part in parts]),
        _stacked([part.csi for part in parts], antennas),
    )


@functools.lru_cache(maxsize=8)
def _numbered(stated_ids: tuple[str, ...]) -> tuple[tuple[str, ...], Ints]:
    """The distinct ids in natural order, and the place of each of `stated_ids` among them."""
    user_ids = in_natural_order(set(stated_ids))
    index = dict(zip(user_ids, range(len(user_ids)), strict=True))
    number = np.fromiter(map(index.__getitem__, stated_ids), dtype=int, count=len(stated_ids))
    return tuple(user_ids), read_only(number)


@functools.lru_cache(maxsize=8)
def _are_ids(user_ids: tuple[str, ...]) -> bool:
    try:
        check_user_ids(list(user_ids))
    except BadMessageError:
        return False
    return True


def _stacked(blocks: list[NDArray[np.complex64]], antennas: int) -> NDArray[np.complex64]:
    """[L, antennas] all `blocks` in turn, padded with zeros."""
    if blocks and all(block.shape[1] == antennas for block in blocks):
        return np.concatenate(blocks)
    csi, start = np.zeros((sum(map(len, blocks)), antennas), np.complex64), 0
    for block in blocks:
        csi[start : start + len(block), : block.shape[1]] = block[:, :antennas]
        start += len(block)
    return csi


def _share_tasks(stated: Floats, user: Ints, at_gateway: Bools) -> None:
    """Only the gateway that got a request knows of it, so the others do not vote against it."""
    asking = np.flatnonzero(at_gateway & (stated[SERVICE] != NO_TASK))
    source = np.full(len(user), -1)  # by user: the link that states its task
    source[user[asking]] = asking
    links = np.flatnonzero(at_gateway & (source[user] >= 0))
    stated[SERVICE:UPLOAD_BACKLOG_S, links] = stated[SERVICE:UPLOAD_BACKLOG_S, source[user[links]]]


def _majority(stated: Floats, user: Ints, users: int) -> tuple[Floats, Bools]:
    """What most stations say of each user [5, users], and which links agree with it [links]."""
    facts = stated[:, np.unique(user, return_index=True)[1]].reshape(len(stated), users)
    agrees = _agree(stated, facts[:, user])
    if agrees.all():
        return facts, agrees
    by_user = np.split(np.argsort(user, kind="stable"), np.bincount(user).cumsum())
    for disputed in np.unique(user[~agrees]):
        said = stated[:, by_user[disputed]]
        common = Counter(map(tuple, said.T.tolist())).most_common(_MOST_CANDIDATES)
        candidates = np.array([values for values, _ in common])[..., None]
        facts[:, disputed] = candidates[_agree(said, candidates).sum(axis=1).argmax(), :, 0]
    return facts, _agree(stated, facts[:, user])


def _agree(stated: Floats, facts: Floats) -> Bools:
    """[..., n] whether `stated` [5, n] are `facts` [..., 5, n] but for rounding."""
    return np.asarray((np.abs(stated - facts) <= _AGREEMENT * np.abs(stated)).all(axis=-2))
