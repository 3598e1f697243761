"""What each kind of file calls its columns. A new title is one pattern here.

A pattern must match the whole of a title's key, as `column_key` gives it. Of a quantity's patterns, the first wins.
"""

Titles = dict[str, tuple[str, ...]]


def _units(*groups: tuple[str, float]) -> dict[str, float]:
    return {unit: factor for units, factor in groups for unit in units.split()}


UNITS = {
    "time": _units(
        ("s sec secs second seconds h_min_s_ms h_min_s hh_mm_ss h_mm_ss_ms hh_mm_ss_fff", 1),
        ("ms msec millisecond milliseconds", 1e-3),
        ("us µs μs microsecond microseconds", 1e-6),
        ("day days", 86400),
        ("min minute minutes", 60),
        ("h hr hrs hour hours", 3600),
    ),
    "current": _units(("a amp amps ampere", 1), ("ma mamps milliampere", 1e-3), ("ua µa μa", 1e-6)),
    "voltage": _units(("v volt volts", 1), ("mv mvolts millivolt", 1e-3)),
    "temperature": _units(("c degc deg_c celsius ºc âºc â_c k kelvin", 1), ("f degf deg_f fahrenheit ºf", 5 / 9)),
    "soc_ref": _units(("%", 0.01)),
    "state": {},
    "step": {},
    "date": {},
    "wall_clock": {},
}
PER_STEP_TIMES = ("relativetime", "steptime")
_AIR = "amb|chamber|^ev|env|^air|room|outside"
_NO_READING = (
    "set|target|limit|delta|diff|rise|rate|stat|alarm|warn|fault|flag|valid|unit|mode|count|index|attempt|templ"
)
_NOT_THE_CELL = f"(?!.*({_AIR}|circuit|board|coolant|{_NO_READING}))"
# Without their unit and punctuation. A total time beats a step's, and a cell's temperature the air's.
CELL_LOG: Titles = {
    "time": (
        *("testtime", "totaltime", "cumulativetime", "progtime", "runtime", "elapsedtime", "test", "time"),
        *(*PER_STEP_TIMES, "unixtime", "absolutetime", "realtime", "datetime", "dateandtime", "timestamp"),
    ),
    "current": ("current", "cur", "i", "cellcurrent", ""),
    "voltage": ("voltage", "ecell", "ewe", "u", "potential", "cellvoltage", "vol", ""),
    "temperature": (
        *("temperature", f"{_NOT_THE_CELL}(?=.*temp).*(cell|surface|batt|pack|module|skin).*"),
        *("(aux|log)?temp(erature?)?(c|t)?\\d*", "(aux)?t\\d+", "t(cell|surf|batt?)[a-z]*\\d*", "t"),
        *(f"{_NOT_THE_CELL}.*(temp|温度|溫度|온도|температура).*", f"(?!.*({_NO_READING}))(?=.*temp).*({_AIR}).*"),
    ),
    "soc_ref": ("socref",),
    "state": ("steptype", "status", "command", "state", "md", "mode", "stepname"),
    "step": ("stepindex", "stepnumber", "stepid", "step", "ns"),
    "date": ("date", "datum", "day"),
    "wall_clock": ("dpttime", "absolutetime", "realtime", "datetime", "dateandtime", "timestamp", "date"),
}

_LOW, _HIGH, _VOLTS, _HEAT = "(?=.*(min|lowest))", "(?=.*(max|highest))", "(volt|spannung|_m?v$)", "(?=.*temp)"
# No title is taken twice, so the more special quantities come first.
PACK_LOG: Titles = {
    "cell_min_v": (rf"{_LOW}(?!.*(limit|temp)).*({_VOLTS}|cell).*",),
    "cell_max_v": (rf"{_HIGH}(?!.*(limit|temp)).*({_VOLTS}|cell).*",),
    "temperature_max_c": (rf"{_HEAT}{_HIGH}(?!.*(motor|ambient|outside)).*",),
    "temperature_c": (rf"{_HEAT}(?!.*(motor|ambient|outside|air|cabin|coolant|inverter)).*",),
    "bms_soc": (r"(?!.*(ref|min|max|target)).*(soc|state_?of_?charge|ladezustand).*",),
    "odometer_km": (r".*(odo|mile|total_?dist|kilometer)(?!.*per).*",),
    "speed_kmh": (r"(?!.*(motor|engine|fan)).*(speed|geschwindigkeit).*",),
    "current_a": (r"(?!.*(limit|max|min|motor)).*(current|strom|amps).*",),
    "voltage_v": (rf"(?!.*(limit|cell|motor|12|24|aux|lv_|supply)).*{_VOLTS}.*",),
    "time_s": ("time", r".*(time|date|zeit).*"),
}

SOP_TABLE: Titles = {
    "soc": ("(soc|state_of_charge)(_%|_pct|_percent)?",),
    "dod": ("(dod|depth_of_discharge)(_%|_pct)?",),
    "temperature": ("(temperature|temp|t)(_c|_degc)?", "(ambient|ambient_temperature|chamber)(_c|_degc)?"),
    "duration": ("duration(_s)?|pulse(_length|_duration)?_s",),
    "age": ("capacity_share|soh(_%)?", "capacity_ah"),
    "direction": ("direction|way|mode",),
}
SOP_POWER_WORDS = r"(dis)?charge|regen|dis|dchg|chg|power|sop|p|max|peak|limit|k?w|\d+s?|s"

_START = "(trip_|duty_|shift_)?(start(ed)?|begin|departure|from|beginn|abfahrt|von)"
_END = "(trip_|duty_|shift_)?(end(ed)?|finish|stop|arrival|return|to|ende|ankunft|bis)"
_MOMENT = "(_?(date_?)?(time|zeit)(stamp)?|_at)?(_local|_utc)?"
TRIPS: Titles = {
    "vehicle": (
        "vehicle(_?id)?",
        "(vehicle|bus|truck|fahrzeug|wagen|asset|unit|device)(_?(id|name|number|no|nr|nummer))?",
        "fleet_(number|no)|(licen[sc]e_)?plate|registration|kennzeichen",
    ),
    "start": ("start(_time)?", f"{_START}{_MOMENT}", f"{_START}_?dat(e|um)"),
    "end": ("end(_time)?", f"{_END}{_MOMENT}", f"{_END}_?dat(e|um)"),
    "start_date": (f"{_START}_?dat(e|um)", "(service_|operating_)?(date|day)|datum"),
    "end_date": (f"{_END}_?dat(e|um)",),
    "distance": ("(trip_)?(distance|strecke)_(km|mi|miles|m)", "km|miles"),
    "energy": ("energy(_used|_consumed)?_k?wh", "kwh"),
    "kind": ("kind",),
}
