"""The folders under `ucran certs DIR`, each of which is what one process takes as --tls.

A folder appears whole or not at all, and is never changed afterwards.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import zmq.auth
from cryptography import x509

from ucran.certs.authority import Authority, Holder
from ucran_model import InputError
from ucran_model.limits import checked_id
from ucran_protos.pem import certificate_fault
from ucran_protos.tls import Credentials

_LOCAL_HOSTS = ("localhost", "127.0.0.1", "::1", "controller")  # the last is its name in Compose
_SECRET_KEY = "curve.key_secret"


@dataclass(frozen=True)
class Wanted:
    hosts: Sequence[str]
    stations: Sequence[str]
    operators: Sequence[str]
    emulated: Sequence[str]  # the ids of a scenario's stations
    days: int


@dataclass(frozen=True)
class Folder:
    path: Path
    holder: str
    is_new: bool


def provide(root: Path, wanted: Wanted, now: datetime) -> list[Folder]:
    """Make the folders that are missing. Any refusal comes before the first is written."""
    try:
        return _provide(root, wanted, now)
    except OSError as error:
        raise InputError(f"{error.filename or root}: {error.strerror}") from None


def folder_name(name: str) -> str:
    """`name` if it is safe on every file system; otherwise a likeness of it, with a digest."""
    if re.fullmatch(r"[A-Za-z0-9]([A-Za-z0-9_.-]*[A-Za-z0-9])?", name):
        return name
    likeness = re.sub(r"[^A-Za-z0-9]", "_", name)[:40]
    return f"{likeness}+{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def _provide(root: Path, wanted: Wanted, now: datetime) -> list[Folder]:
    holders = _holders(root, wanted)
    authority = _read_authority(root) or Authority.create(now)
    if authority.certificate.not_valid_after_utc < now:
        raise InputError(f"{root / 'authority'}: the CA has expired; start a new folder")
    ca_cert, ca_key = authority.to_pem()
    described = {root / "authority": "the CA; keep it to yourself"}
    new = {root / "authority": {"cert.pem": ca_cert, "key.pem": ca_key}}
    for path, holder in holders.items():
        described[path] = _describe(holder)
        if path.exists():
            _require_fit(path, holder, ca_cert, now)
        else:
            issued = authority.issue(holder, now, wanted.days)
            new[path] = {f"{name}.pem": data for name, data in issued._asdict().items()}
    if wanted.emulated:
        described[root / "emulator"] = "the emulator"
        new[root / "emulator"], agents_keys = _curve_files(root)
        if root / "emulated" in new:
            new[root / "emulated"] |= agents_keys
    new = {path: files for path, files in new.items() if not path.exists()}
    for path, files in new.items():
        _write_folder(path, files)
    return [Folder(path, holder, path in new) for path, holder in described.items()]


def _holders(root: Path, wanted: Wanted) -> dict[Path, Holder]:
    hosts = list(dict.fromkeys([*wanted.hosts, *_LOCAL_HOSTS]))
    holders = {}
    # An old controller's folder is judged only if it was asked about.
    if wanted.hosts or not (root / "controller").exists():
        holders[root / "controller"] = Holder("controller", hosts=hosts)
    for name in wanted.operators or ([] if (root / "operators").exists() else ["admin"]):
        holders[root / "operators" / folder_name(checked_id(name))] = Holder("operator", [name])
    for name in wanted.stations:
        holders[root / "stations" / folder_name(checked_id(name))] = Holder("station", [name])
    if wanted.emulated:
        holders[root / "emulated"] = Holder("station", wanted.emulated)
    return holders


def _describe(holder: Holder) -> str:
    if holder.hosts:
        return f"the controller, at {', '.join(holder.hosts)}"
    if len(holder.names) > 1:
        return f"{len(holder.names):,} stations, {holder.names[0]} to {holder.names[-1]}"
    return f"{holder.role} {holder.names[0]}"


def _read_authority(root: Path) -> Authority | None:
    folder = root / "authority"
    if not folder.exists():
        if any((root / name).exists() for name in ("controller", "operators", "stations")):
            raise InputError(
                f"{folder} is missing, and the credentials beside it would not trust a new CA; "
                "put it back, or start a new folder"
            )
        return None
    try:
        return Authority.from_pem(*((folder / f"{n}.pem").read_bytes() for n in ("cert", "key")))
    except (ValueError, TypeError):
        raise InputError(f"{folder}: cert.pem or key.pem is damaged; restore them") from None


def _require_fit(path: Path, holder: Holder, ca_cert: bytes, now: datetime) -> None:
    """Refuse to call an existing folder good if it would not do for `holder`."""
    cert = Credentials.read(path).cert
    extensions = x509.load_pem_x509_certificate(cert).extensions
    fault = certificate_fault(ca_cert, cert, now)
    if not fault:
        named = set(extensions.get_extension_for_class(x509.SubjectAlternativeName).value)
        if missing := [name for name in holder.alternative_names() if name not in named]:
            fault = f"cert.pem does not name {missing[0].value}"
    if fault:
        cause = fault.partition(";")[0]
        raise InputError(f"{path}: {cause}; nothing is overwritten, so move it away and try again")


def _curve_files(root: Path) -> tuple[dict[str, bytes], dict[str, bytes]]:
    """The CURVE files of the emulator and of its agents. Either renews with the other only."""
    pair = (root / "emulator", root / "emulated")
    if pair[0].exists() != pair[1].exists():
        raise InputError(
            f"{pair[0]} and {pair[1]} hold each other's keys; move both away and try again"
        )
    with tempfile.TemporaryDirectory() as scratch:
        (public, secret), (agents_public, agents_secret) = (
            [Path(file).read_bytes() for file in zmq.auth.create_certificates(scratch, name)]
            for name in ("emulator", "agents")
        )
    return (
        {_SECRET_KEY: secret, "clients/emulated.key": agents_public},
        {_SECRET_KEY: agents_secret, "emulator.key": public},
    )


def _write_folder(path: Path, files: Mapping[str, bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".new-") as scratch:
        draft = Path(scratch) / "folder"
        for name, data in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            mode = 0o600 if name in ("key.pem", _SECRET_KEY) else 0o644
            with os.fdopen(os.open(draft / name, os.O_WRONLY | os.O_CREAT, mode), "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        draft.rename(path)  # fails, and replaces nothing, if another run got there first
