"""The fleet's certificate authority. It lives in files, so that restoring a database cannot undo a revocation.

`private/` holds the authority's key, which the service never needs. `public/` holds `ca.crt`, `crl.pem` and `issued/`.
"""

import ipaddress
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cellward.errors import CellwardError
from cellward.files.text import make_folder, replacing

CLOUD_NAME = "service:cloud"  # no vehicle's name has a colon, so no vehicle can pass for the cloud
AUTHORITY_DAYS, SERVICE_DAYS, VEHICLE_DAYS = 30 * 365, 5 * 365, 2 * 365
# A gateway without a real-time clock starts in the past, and has to connect in order to learn the time.
SERVER_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
AUTHORITY_NAME = "Cellward fleet authority"
PEM = serialization.Encoding.PEM
_USAGES = ("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement")


class Issued(NamedTuple):
    """A vehicle's latest certificate."""

    vehicle: str
    depot: str
    certificate: x509.Certificate
    revoked: bool
    renewed: bool
    """It has the same key as the certificate before it."""

    @property
    def expires(self) -> float:
        return self.certificate.not_valid_after_utc.timestamp()


def _subject(name: str, depot: str | None = None) -> x509.Name:
    unit = [x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, depot)] if depot else []
    return x509.Name([*unit, x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _write(path: Path, content: bytes) -> None:
    """Replace a file atomically. A new private key is made readable by its owner only."""
    make_folder(path.parent)
    with replacing(path) as file:
        if b"PRIVATE" in content and not path.exists():
            os.fchmod(file.fileno(), 0o600)
        file.write(content.decode())


def _new_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP256R1())
    _write(path, key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return key


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise CellwardError(f"{path}: {error.strerror}. Check the folder, or run `cellward identity init`.") from None


@dataclass(frozen=True)
class Authority:
    folder: Path

    @property
    def public(self) -> Path:
        return self.folder / "public"

    def _issued_path(self, name: str) -> Path:
        """The file with all certificates that were issued to a vehicle, oldest first."""
        return self.public / "issued" / f"{name}.pem"

    def _key(self) -> ec.EllipticCurvePrivateKey:
        key = serialization.load_pem_private_key(_read(self.folder / "private/ca.key"), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        return key

    def _sign(
        self, subject: x509.Name, key: x509.Certificate | ec.EllipticCurvePrivateKey, since: datetime, until: datetime,
        *extensions: x509.ExtensionType,
    ) -> x509.Certificate:  # fmt: skip
        """Sign a certificate for the public half of `key`. Without `extensions`, it is the authority's own."""
        signer, is_ca, issuer = self._key(), not extensions, _subject(AUTHORITY_NAME)
        usage = dict.fromkeys((*_USAGES, "encipher_only", "decipher_only"), False) | {"digital_signature": True}
        builder = (
            x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(since)
            .not_valid_after(until)
            .add_extension(x509.BasicConstraints(is_ca, 0 if is_ca else None), critical=True)
            .add_extension(x509.KeyUsage(**usage, key_cert_sign=is_ca, crl_sign=is_ca), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
        )
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        return builder.sign(signer, hashes.SHA256())

    def found(self, broker_hosts: Sequence[str], now: datetime) -> None:
        """Create the authority unless it exists, and issue new keys and certificates for the broker and the cloud."""
        if not (self.public / "ca.crt").exists():
            key, until = _new_key(self.folder / "private/ca.key"), now + timedelta(AUTHORITY_DAYS)
            self._write_revocations([], now)
            own = self._sign(_subject(AUTHORITY_NAME), key, SERVER_VALID_FROM, until)
            _write(self.public / "ca.crt", own.public_bytes(PEM))
        names = x509.SubjectAlternativeName(list(map(_host, broker_hosts)))
        for part, name, usage, more in (
            ("broker", "service:broker", ExtendedKeyUsageOID.SERVER_AUTH, [names]),
            ("cloud", CLOUD_NAME, ExtendedKeyUsageOID.CLIENT_AUTH, []),
        ):
            key, until = _new_key(self.folder / part / f"{part}.key"), now + timedelta(SERVICE_DAYS)
            certificate = self._sign(
                _subject(name), key, SERVER_VALID_FROM, until, x509.ExtendedKeyUsage([usage]), *more
            )
            _write(self.folder / part / f"{part}.crt", certificate.public_bytes(PEM))
            _write(self.public / f"{part}.crt", certificate.public_bytes(PEM))

    def service(self, part: str) -> x509.Certificate:
        """The certificate of a service: "broker" or "cloud"."""
        return x509.load_pem_x509_certificate(_read(self.public / f"{part}.crt"))

    def _issue(
        self,
        name: str,
        subject: x509.Name,
        key: x509.Certificate | ec.EllipticCurvePrivateKey,
        now: datetime,
        days: int,
    ) -> bytes:
        """Sign a vehicle's certificate, add it to the record of issued ones, and return it as PEM."""
        usage = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
        pem = self._sign(subject, key, now - timedelta(1), now + timedelta(days), usage).public_bytes(PEM)
        path = self._issued_path(name)
        _write(path, (path.read_bytes() if path.exists() else b"") + pem)
        return pem

    def refuse_enrolled(self, name: str) -> None:
        if (known := self.find(name)) and not known.revoked:
            raise CellwardError(f"{known.vehicle} is enrolled already. For a new gateway, revoke it first.")

    def enrol(self, name: str, depot: str, out: Path, now: datetime, days: int = VEHICLE_DAYS) -> None:
        """Write a new key and certificate for the vehicle into the folder `out`, with the authority's certificate."""
        self.refuse_enrolled(name)
        self._key()  # without the authority's key, fail before anything is written
        _write(out / "ca.crt", _read(self.public / "ca.crt"))
        _write(out / "vehicle.crt", self._issue(name, _subject(name, depot), _new_key(out / "vehicle.key"), now, days))

    def renew(self, issued: Issued, now: datetime, days: int = VEHICLE_DAYS) -> None:
        """Issue a new certificate for the same key, so that it is no secret and can travel with the desired state."""
        self._issue(issued.vehicle, issued.certificate.subject, issued.certificate, now, days)

    def revoke(self, name: str, now: datetime) -> None:
        """Revoke every certificate that was ever issued to the vehicle."""
        serials = {certificate.serial_number for certificate in self._certificates(name)}
        self._write_revocations(sorted(serials | self._revoked()), now)

    def _write_revocations(self, serials: Sequence[int], now: datetime) -> None:
        # A list that expired would shut out the whole fleet, so it lasts as long as the authority.
        builder = x509.CertificateRevocationListBuilder().issuer_name(_subject(AUTHORITY_NAME))
        builder = builder.last_update(now - timedelta(1)).next_update(now + timedelta(AUTHORITY_DAYS))
        for serial in serials:
            entry = x509.RevokedCertificateBuilder().serial_number(serial).revocation_date(now - timedelta(1))
            builder = builder.add_revoked_certificate(entry.build())
        _write(self.public / "crl.pem", builder.sign(self._key(), hashes.SHA256()).public_bytes(PEM))

    def _revoked(self) -> set[int]:
        return {entry.serial_number for entry in x509.load_pem_x509_crl(_read(self.public / "crl.pem"))}

    def _certificates(self, name: str) -> list[x509.Certificate]:
        path = self._issued_path(name)
        try:
            return x509.load_pem_x509_certificates(_read(path))
        except ValueError:
            raise CellwardError(f"{path}: not a certificate. Restore it from a backup.") from None

    def _issued(self, name: str, revoked: set[int]) -> Issued:
        *earlier, latest = self._certificates(name)
        depot = str(latest.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)[0].value)
        renewed = bool(earlier) and earlier[-1].public_key() == latest.public_key()
        return Issued(name, depot, latest, latest.serial_number in revoked, renewed)

    def find(self, name: str) -> Issued | None:
        return self._issued(name, self._revoked()) if self._issued_path(name).exists() else None

    def vehicles(self) -> Iterator[Issued]:
        revoked = self._revoked()
        return (self._issued(path.stem, revoked) for path in sorted(self.public.glob("issued/*.pem")))


def _host(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        if not name.isascii() or not name.replace(".", "").replace("-", "").isalnum():
            raise CellwardError(f'"{name}" is not a host. Give its name or address, without a port.') from None
        return x509.DNSName(name)
