"""A depot's link to its charging management system: its settings, and what is known of its state."""

import ipaddress
import ssl
from collections import Counter
from contextlib import suppress
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, StringConstraints, ValidationError, field_validator, model_validator
from sqlalchemy.orm import Session

from cellward.errors import CellwardError, explain
from cellward.files.settings import Strict
from cellward.messages import Name
from cellward_cloud.errors import UnknownError
from cellward_cloud.fleet.depots import rules_of
from cellward_cloud.storage.schema import ChargingLink

UP_FOR_S = 1260.0  # two reports of a system that sends one every 600 s; pings detect a dead connection sooner
# VDV 463's statuses for a charging point or process that cannot charge.
CANNOT_CHARGE = ("Faulted", "Unavailable", "ChargingImpossible", "ChargingRejectedTechnically")
TheirId = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200, pattern=r"^[^\x00-\x1f]+$")]


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class LinkSettings(Strict):
    """A depot's connection to its charging management system, by VDV 463."""

    url: str = Field(max_length=2000, pattern=r"^[!-~]+$")
    """The charging system's address, like `wss://HOST:PORT/PATH`. Plain `ws://` is accepted only for this machine."""
    presystem_id: TheirId
    """The ID under which Cellward logs in, `cellward-DEPOT` by default.

    No other client may use it, since each list of requests replaces the previous one under that ID. If the system shows
    a foreign request under it, Cellward sends nothing.
    """
    user: str | None = Field(None, max_length=200, pattern=r"^[^:\x00-\x1f]+$")
    """The user name for HTTP Basic authentication."""
    password: str | None = Field(None, max_length=500, pattern=r"^[^\x00]*$", repr=False)
    """The password for HTTP Basic authentication.

    It is stored in the database, and so is in its backups. It is never shown, and must be given again when the host
    changes.
    """
    ca: str | None = Field(None, max_length=100_000)
    """The certificate, as PEM, of a private authority that signed the system's certificate.

    By default the machine's own authorities are trusted.
    """
    vehicle_ids: dict[Name, TheirId] = Field({}, max_length=20_000)
    """The charging system's ID for each vehicle, where that differs from Cellward's."""

    @field_validator("url")
    @classmethod
    def _encrypted(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("ws", "wss") or not parts.hostname or parts.port == 0 or parts.fragment:
            raise ValueError("must look like wss://HOST:PORT/PATH")
        if parts.username is not None:
            raise ValueError("must not hold the user or the password, which have settings of their own")
        if parts.scheme == "ws" and not _is_loopback(parts.hostname):
            raise ValueError("must begin with wss://, or the password would travel unencrypted")
        return url

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for theirs, count in Counter(self.vehicle_ids.values()).most_common(1):
            if count > 1:
                raise ValueError(f'vehicle_ids: "{theirs}" is given to {count} vehicles')
        try:
            self.ca and ssl.create_default_context(cadata=self.ca)
        except (ssl.SSLError, ValueError, TypeError):
            raise ValueError("ca is not a certificate in PEM form") from None
        return self

    def their_id(self, vehicle: str) -> str:
        """The charging system's ID for a vehicle."""
        return self.vehicle_ids.get(vehicle, vehicle)


def find_link(session: Session, depot: str) -> ChargingLink:
    rules_of(session, depot)
    if (link := session.get(ChargingLink, depot)) is None:
        raise UnknownError(f"The depot {depot} has no link to a charging system. Give its address first.")
    return link


def settings_of(link: ChargingLink) -> LinkSettings:
    return LinkSettings.model_construct(**link.settings)


def changed(session: Session, depot: str, changes: dict[str, object]) -> LinkSettings:
    """Validate the stored settings with these changes applied, without saving them.

    A new host needs the password again, so that a stored one is never sent elsewhere.
    """
    rules_of(session, depot)
    link = session.get(ChargingLink, depot)
    stored = link.settings if link else {"presystem_id": f"cellward-{depot}"}
    try:
        settings = LinkSettings.model_validate(stored | changes)
    except ValidationError as error:
        raise CellwardError(f"The charging link of {depot}: {explain(error)}.") from None
    if settings.password and "password" not in changes and urlsplit(settings.url)[:2] != urlsplit(stored["url"])[:2]:
        raise CellwardError(f"The charging link of {depot} has a new host. Give its password again.")
    return settings


def set_link(session: Session, depot: str, changes: dict[str, object]) -> LinkSettings:
    settings = changed(session, depot, changes)
    session.merge(ChargingLink(depot=depot, settings=settings.model_dump(), heard_at=None, fault=None, strangers=[]))
    return settings


def is_up(link: ChargingLink | None, now: float) -> bool:
    """Whether the link has no fault, and the charging system has reported lately."""
    return bool(link and not link.fault and link.heard_at and now - link.heard_at <= UP_FOR_S)


def state_of(link: ChargingLink, now: float) -> str:
    """The link's state, in words for an operator."""
    if is_up(link, now):
        return "Connected."
    return link.fault or ("It has stopped reporting." if link.heard_at else "It has not been heard yet.")
