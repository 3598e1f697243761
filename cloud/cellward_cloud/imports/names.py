"""Matching the names in an imported file to the fleet's vehicles."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Literal

from pydantic import BaseModel
from sqlalchemy import select
from sqlalchemy.orm import Session

from cellward.errors import CellwardError
from cellward_cloud.fleet.depots import enrol
from cellward_cloud.storage.names import spelling_key
from cellward_cloud.storage.schema import Alias, Vehicle

NEW, LEAVE_OUT = "+", "-"  # the answers that name no vehicle; neither is a valid ID
MOST_SUGGESTIONS, LEAST_SIMILARITY = 5, 0.75  # the similarity is difflib's ratio, from 0 to 1
_SPELT_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "AE", "Ö": "OE", "Ü": "UE", "ß": "ss", "–": "-"})
MOST_ASKED = 2000  # unknown names beyond this many get no suggestions, which are slow to find


class Naming(BaseModel):
    """A name in a file that is no vehicle's ID, and how the import has treated it."""

    name: str
    taken_as: Literal["spelling", "new", "left_out"]
    """Whether the name was taken as another spelling of a known vehicle, made a new vehicle, or was left out."""
    vehicle: str | None
    suggestions: list[str] = []
    """Other known vehicles that the name might mean."""

    def __str__(self) -> str:
        if self.taken_as == "new":
            hint = f" (or did you mean {' or '.join(self.suggestions)}?)" if self.suggestions else ""
            return f'"{self.name}" is a new vehicle{hint}'
        return f'"{self.name}" is {f"taken for {self.vehicle}" if self.vehicle else "left out"}'


def as_id(given: str) -> str:
    """Turn a name into a vehicle ID, which is ASCII because it goes into MQTT topics and certificates.

    Umlauts are spelt out, since "MÜ" and "MU" are different number plates.
    """
    name = unicodedata.normalize("NFC", given).replace(" - ", "-").replace(" ", "-").translate(_SPELT_OUT)
    plain = (sign for sign in unicodedata.normalize("NFKD", name) if not unicodedata.combining(sign))
    return "".join(f"u{ord(sign):x}" if sign.isalpha() and not sign.isascii() else sign for sign in plain)


def _numbers(name: str) -> tuple[str, ...]:
    return tuple(part for part in spelling_key(name) if part.isdigit())


class Names:
    """Resolves the names of one import to vehicle IDs, and collects in `asked` those that needed a decision."""

    def __init__(self, session: Session, depot: str, answers: Mapping[str, str], now: float) -> None:
        """`answers` maps a name to the vehicle that it means, to `NEW` or to `LEAVE_OUT`."""
        self._session, self._depot, self._now = session, depot, now
        self._answers = {name.casefold(): answer for name, answer in answers.items()}
        self.asked: list[Naming] = []
        self._exact = dict(session.execute(select(Alias.name, Alias.vehicle)).all())
        self._by_spelling, self._by_numbers = defaultdict[object, set[str]](set), defaultdict[object, set[str]](set)
        for name, shown in session.execute(select(Vehicle.id, Vehicle.display_name)).all():
            self._remember(name)
            if shown:
                self._by_spelling[spelling_key(as_id(shown))].add(name)
        self._known_before = {name for names in self._by_spelling.values() for name in names}

    def _remember(self, name: str) -> None:
        self._exact[name.casefold()] = name
        self._by_spelling[spelling_key(name)].add(name)
        self._by_numbers[_numbers(name)].add(name)

    def known(self, given: str) -> str | None:
        """The existing vehicle that a name would be taken for, if any. This changes nothing."""
        name, answer = as_id(given), self._answers.get(given.casefold())
        alike = self._by_spelling.get(spelling_key(name), ())
        return self._exact.get((answer or name).casefold()) or (min(alike) if len(alike) == 1 and not answer else None)

    def vehicle(self, given: str) -> str | None:
        """The vehicle that a name means, which is enrolled if it is new. None means that its rows are left out."""
        name = as_id(given)
        if given in self._known_before:
            return given
        answer = self._answers.get(given.casefold())
        if answer is None and (known := self._exact.get(name.casefold())):
            return known
        alike = sorted(self._by_spelling.get(spelling_key(name), ()))
        if answer is None and len(alike) > 1:
            raise CellwardError(f'"{given}" could be {" or ".join(alike)}. Merge those, or say which it is.')
        naming = self._decide(given, name, answer or (alike[0] if alike else NEW))
        naming.suggestions = [one for one in dict.fromkeys((*alike, *self._close_to(name))) if one != naming.vehicle]
        self.asked.append(naming)
        return naming.vehicle

    def _decide(self, given: str, name: str, answer: str) -> Naming:
        if answer == LEAVE_OUT:
            return Naming(name=given, taken_as="left_out", vehicle=None)
        if answer == NEW:
            vehicle = enrol(self._session, name, self._now, self._depot)
            vehicle.display_name = vehicle.display_name if given.isascii() else given
            self._remember(name)
            return Naming(name=given, taken_as="new", vehicle=name)
        if (meant := self._exact.get(answer.casefold())) is None:
            raise CellwardError(f'"{given}" is to mean "{answer[:80]}", but there is no such vehicle.')
        self._session.merge(Alias(name=name.casefold(), vehicle=meant))
        return Naming(name=given, taken_as="spelling", vehicle=meant)

    def _close_to(self, name: str) -> list[str]:
        """Suggest vehicles for a name.

        Their numbers must match, since bus-17 is not bus-18, however alike they look.
        """
        if len(self.asked) > MOST_ASKED:
            return []
        same = sorted(self._by_numbers[_numbers(name)] - {name})
        if _numbers(name):
            return same[:MOST_SUGGESTIONS]
        return get_close_matches(name, same, MOST_SUGGESTIONS, LEAST_SIMILARITY)
