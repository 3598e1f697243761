"""Finding the batteries that are markedly worse than the others of their vehicle type."""

from collections.abc import Callable, Mapping
from statistics import median
from typing import NamedTuple

from cellward_cloud.fleet.health import Health

LEAST_PEERS = 4  # the fewest vehicles among which an indicator is compared
STANDS_OUT = 3.0  # robust standard deviations
MAD_TO_DEVIATION = 1.4826  # turns a median absolute deviation into a standard deviation, for normal data


class Indicator(NamedTuple):
    """A figure by which batteries are compared."""

    value: Callable[[Health], float | None]
    """The figure of one battery, signed so that larger is worse. None if it is not known."""
    least_deviation: Callable[[Health], float]
    """A floor on the standard deviation, so that a trifle does not stand out in a uniform fleet."""
    describe: Callable[[float, float], str]
    """Makes a sentence from the battery's value and its type's median."""


INDICATORS = (
    # Packs of one type differ in age, so a low health says less than the other indicators.
    Indicator(
        lambda one: -one.health if one.measured else None,
        lambda _: 0.05,
        lambda own, usual: f"Its health is {-own:.0%}, and its type's {-usual:.0%}.",
    ),
    Indicator(
        lambda one: one.fade_per_year,
        lambda one: max(0.01, (one.fade_doubt or 0) / STANDS_OUT),
        lambda *_: (
            "It seems to lose capacity faster than the others of its type. A capacity test would show whether it does."
        ),
    ),
    Indicator(
        lambda one: one.imbalance,
        lambda _: 0.01,
        lambda own, usual: f"Its cells are {own:.1%} of the capacity apart, and its type's {usual:.1%}.",
    ),
    Indicator(
        lambda one: one.spread_v,
        lambda one: max(0.002, 0.15 * (one.spread_v or 0)),  # sensor resolution, and differences in load
        lambda own, usual: f"In service its cells are {1000 * own:.0f} mV apart, and its type's {1000 * usual:.0f} mV.",
    ),
    Indicator(
        lambda one: one.resistance_share,
        lambda _: 0.15,
        lambda own, usual: f"Its resistance is {own:.1f} times a new pack's, and its type's {usual:.1f} times.",
    ),
    Indicator(
        lambda one: one.usual_max_c,
        lambda _: 3.0,
        lambda own, usual: f"Its cells reach {own:.0f} °C on a usual day, and its type's {usual:.0f} °C.",
    ),
)


def rank(of_a_type: Mapping[str, Health]) -> dict[str, tuple[float | None, list[str]]]:
    """For each vehicle of one type, return its worst score, and a sentence for each indicator that stands out.

    A score is the number of robust standard deviations above the type's median. It is None for a vehicle that has no
    indicator in common with enough others.
    """
    excesses: dict[str, list[tuple[float, str]]] = {name: [] for name in of_a_type}
    for indicator in INDICATORS:
        values = {name: value for name, one in of_a_type.items() if (value := indicator.value(one)) is not None}
        if len(values) < LEAST_PEERS:
            continue
        usual = median(values.values())
        deviation = MAD_TO_DEVIATION * median(abs(value - usual) for value in values.values())
        for name, value in values.items():
            excess = (value - usual) / max(deviation, indicator.least_deviation(of_a_type[name]))
            excesses[name].append((excess, indicator.describe(value, usual) if excess > STANDS_OUT else ""))
    return {
        name: (max(found)[0] if found else None, [text for _, text in sorted(found, reverse=True) if text])
        for name, found in excesses.items()
    }
