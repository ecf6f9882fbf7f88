"""Making X.509 certificates. Nothing here touches a file or reads the clock."""

import ipaddress
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ucran_model import InputError
from ucran_protos.tls import Credentials, Role, identity_uri

_AUTHORITY_DAYS = 7305
_CLOCK_SKEW = timedelta(days=1)  # a rack's clocks are often hours apart
_MAX_NAME_BYTES = 60_000  # TLS libraries refuse certificates of about 100 kB
_HOST_NAME = re.compile(r"(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


@dataclass(frozen=True)
class Holder:
    """Whom a certificate is for. Only the controller has `hosts`, and only it may serve."""

    role: Role
    names: Sequence[str] = ("",)
    hosts: Sequence[str] = ()

    def alternative_names(self) -> list[x509.GeneralName]:
        uris = [identity_uri(self.role, name) for name in self.names]
        if sum(map(len, uris)) > _MAX_NAME_BYTES:
            raise InputError(
                f"{len(uris):,} ids this long are over one certificate's limit of "
                f"{_MAX_NAME_BYTES:,} bytes; use shorter ids"
            )
        return [*map(x509.UniformResourceIdentifier, uris), *map(_host_name, self.hosts)]


@dataclass(frozen=True)
class Authority:
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey

    @classmethod
    def create(cls, now: datetime) -> "Authority":
        key = ec.generate_private_key(ec.SECP256R1())
        # The random part tells two labs' authorities apart in error messages.
        name = _common_name(f"ucran lab CA {secrets.token_hex(4)}")
        certificate = (
            _draft(name, key, now, now + timedelta(_AUTHORITY_DAYS))
            .issuer_name(name)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(is_authority=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate, key)

    @classmethod
    def from_pem(cls, cert: bytes, key: bytes) -> "Authority":
        """Raises ValueError unless the two are sound and belong together."""
        certificate = x509.load_pem_x509_certificate(cert)
        private = serialization.load_pem_private_key(key, password=None)
        if not isinstance(private, ec.EllipticCurvePrivateKey):
            raise ValueError("not an elliptic-curve key")
        if private.public_key() != certificate.public_key():
            raise ValueError("not this certificate's key")
        return cls(certificate, private)

    def to_pem(self) -> tuple[bytes, bytes]:
        """The certificate and the key."""
        return _pem_pair(self.certificate, self.key)

    def issue(self, holder: Holder, now: datetime, days: int) -> Credentials:
        """A new key, and its certificate for `days` or for as long as the authority lasts."""
        key = ec.generate_private_key(ec.SECP256R1())
        serves = holder.role == "controller"
        purpose = ExtendedKeyUsageOID.SERVER_AUTH if serves else ExtendedKeyUsageOID.CLIENT_AUTH
        expiry = min(now + timedelta(days), self.certificate.not_valid_after_utc)
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        certificate = (
            _draft(_common_name(f"ucran {holder.role}"), key, now, expiry)
            .issuer_name(self.certificate.subject)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(is_authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)
            .add_extension(x509.SubjectAlternativeName(holder.alternative_names()), critical=False)
            .add_extension(issuer_id, critical=False)
            .sign(self.key, hashes.SHA256())
        )
        return Credentials(self.to_pem()[0], *_pem_pair(certificate, key))


def _draft(
    subject: x509.Name, key: ec.EllipticCurvePrivateKey, now: datetime, expiry: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_SKEW)
        .not_valid_after(expiry)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _key_usage(*, is_authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _common_name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        name = host.lower().removesuffix(".")
    if len(name) > 253 or not _HOST_NAME.fullmatch(name):
        raise InputError(
            f"--host {host!r} is no host name or IP address; leave out any scheme and port, and "
            "write an international name in its xn-- form"
        )
    return x509.DNSName(name)


def _pem_pair(
    certificate: x509.Certificate, key: ec.EllipticCurvePrivateKey
) -> tuple[bytes, bytes]:
    pem = serialization.Encoding.PEM
    unencrypted = serialization.NoEncryption()
    return (
        certificate.public_bytes(pem),
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, unencrypted),
    )
