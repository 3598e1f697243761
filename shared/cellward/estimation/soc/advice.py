"""The SOC to advise a BMS of."""


def advised_soc(own: float, soc: float, low: float, high: float) -> float | None:
    """`own` is what the BMS would show without us. None while that lies inside our interval.

    The advice goes as far into the interval as the BMS lies outside it, and no further than our estimate. So wherever
    in the interval the truth is, the advice is at least as close to it as the BMS.
    """
    if own < low:
        return min(soc, 2 * low - own)
    if own > high:
        return max(soc, 2 * high - own)
    return None
