"""Which vehicle a name in a file means."""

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

NEW, LEAVE_OUT = "+", "-"  # no vehicle can be called so
MOST_SUGGESTIONS, LEAST_SIMILARITY = 5, 0.75
_SPELT_OUT = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "AE", "Ö": "OE", "Ü": "UE", "ß": "ss", "–": "-"})
MOST_ASKED = 2000  # of more names than this, the rest get no suggestions


class Naming(BaseModel):
    """A name that no vehicle has, and what was made of it."""

    name: str
    taken_as: Literal["spelling", "new", "left_out"]
    vehicle: str | None
    suggestions: list[str] = []
    """Known vehicles that it might mean."""

    def __str__(self) -> str:
        if self.taken_as == "new":
            hint = f" (or did you mean {' or '.join(self.suggestions)}?)" if self.suggestions else ""
            return f'"{self.name}" is a new vehicle{hint}'
        return f'"{self.name}" is {f"taken for {self.vehicle}" if self.vehicle else "left out"}'


def as_id(given: str) -> str:
    """An ID is ASCII, since it goes into topics and certificates. "MÜ" and "MU" are other plates, and stay apart."""
    name = unicodedata.normalize("NFC", given).replace(" - ", "-").replace(" ", "-").translate(_SPELT_OUT)
    plain = (sign for sign in unicodedata.normalize("NFKD", name) if not unicodedata.combining(sign))
    return "".join(f"u{ord(sign):x}" if sign.isalpha() and not sign.isascii() else sign for sign in plain)


def _numbers(name: str) -> tuple[str, ...]:
    return tuple(part for part in spelling_key(name) if part.isdigit())


class Names:
    def __init__(self, session: Session, depot: str, answers: Mapping[str, str], now: float) -> None:
        """`answers` gives for a name the vehicle that it means, `NEW` or `LEAVE_OUT`."""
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
        """The vehicle that it would be taken for, if that exists."""
        name, answer = as_id(given), self._answers.get(given.casefold())
        alike = self._by_spelling.get(spelling_key(name), ())
        return self._exact.get((answer or name).casefold()) or (min(alike) if len(alike) == 1 and not answer else None)

    def vehicle(self, given: str) -> str | None:
        """A new one is enrolled. None if its rows are to be left out."""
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
        """bus-17 is another vehicle than bus-18, however alike they look. So the numbers must be the same."""
        if len(self.asked) > MOST_ASKED:
            return []
        same = sorted(self._by_numbers[_numbers(name)] - {name})
        if _numbers(name):
            return same[:MOST_SUGGESTIONS]
        return get_close_matches(name, same, MOST_SUGGESTIONS, LEAST_SIMILARITY)
