"""Converts saved estimator states of earlier releases. Format 1 is release 0.1.0's, and format 2 is 0.2.0's."""

import math
from typing import Any

Content = dict[str, Any]

# Format 2 had a filter over the relative charge. These are the indices of that charge and the sensor's offset in it.
_CHARGE, _OFFSET = 0, 4
_BMS_SCALE_ERROR = 0.03  # the standard deviation given to the BMS's scale, for which format 2 stored none
_LEARNED_SOCS = (0.1, 0.94)  # beyond them the learned curve was the model's


def from_format_1(old: Content) -> Content:
    """Convert format 1 to format 2, which has the same filters but groups the loose fields into parts."""

    def part(*names: str) -> Content:
        return {name: old[name] for name in names}

    temperatures = part("temperature_c", "hottest_c", "temperature_seen")
    return part("capacity", "soc", "width") | {
        "power": part("circuit", "ageing", "low_cell", "high_cell", "current_a", "surface_soc"),
        "signals": part("checks", "time_s", "below_v", "above_v", "voltage_seen") | temperatures,
        "history": old["memory"],
        "rest": {"seconds": old["rest_s"], "voltage_v": old["rest_v"], "last": old["last_rest"]},
    }


def from_format_2(old: Content) -> Content:
    """Convert format 2 to the present one. Its filters' results become a `Carried`, and the rest keeps its form."""
    pairs = old["capacity"]
    kept = "power", "nameplate", "signals", "zeroing", "bms", "history", "rest", "record", "width"
    references = {"spread": old.get("spread"), "measurements": pairs["pairs"]}
    references["capacity_method"] = "rests" if pairs["pairs"] else None
    if points := old.get("record", {}).get("anchors"):
        references["latest"] = points[-1]["soc"], "rest"
    new = {name: old[name] for name in kept if name in old} | {"gaps": old.get("silence", {}), "references": references}
    return new | (_of_matched_cell(old["soc"], pairs) if old.get("soc") else _of_pack(old["knowledge"], old["bms"]))


def _soc(belief: Content) -> tuple[float, float]:
    """The SOC and its standard deviation."""
    return min(1.0, max(0.0, belief["soc"])), (belief["high"] - belief["low"]) / 4


def _of_matched_cell(belief: Content, pairs: Content) -> Content:
    bank = belief["belief"]
    offset_variance = sum(weight * covariance[1][1] for weight, covariance in zip(bank["weight"], bank["covariance"]))
    least, most = pairs["interval"]
    capacity = (pairs["mean"][0] if pairs["pairs"] else 1 / belief["scale"]), (most - least) / 5
    return {"model": "matched", "carried": (_soc(belief), capacity, (belief["offset_c"], math.sqrt(offset_variance)))}


def _of_pack(old: Content, bms: Content) -> Content:
    alignment, charge_filter, counted_with = old["placement"], old["level"], sorted(bms["shares"])
    capacity = alignment["share"], (alignment["share_high"] - alignment["share_low"]) / 4
    offset_c = old["offset_c"], math.sqrt(charge_filter["covariance"][_OFFSET][_OFFSET])
    bms_scale = (1 / counted_with[len(counted_with) // 2], _BMS_SCALE_ERROR) if counted_with else None
    lowest, highest = (
        old["soc"] + (end - charge_filter["mean"][_CHARGE]) / capacity[0] for end in old["placed_between"]
    )
    seen = max(lowest, _LEARNED_SOCS[0]), min(highest, _LEARNED_SOCS[1])
    return {
        "model": old["placed_for"],
        "carried": (_soc(old), capacity, offset_c, bms_scale),
        "curve_shift_v": (seen, old["learned"]["shift_v"]),
    }
