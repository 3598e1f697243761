"""The column titles that are recognised in each kind of file. To recognise a new title, add a pattern here.

A pattern must match the whole of a title's key, as `column_key` gives it. A quantity's patterns are listed best first.
"""

import re

from cellward.files.units import by_spelling

Titles = dict[str, tuple[str, ...]]


# For each quantity of a cell's log: the spellings of its units, and each one's factor to our unit.
UNITS: dict[str, dict[str, float]] = {
    "time": by_spelling(
        ("s sec secs second seconds h_min_s_ms h_min_s hh_mm_ss h_mm_ss_ms hh_mm_ss_fff", 1),
        ("ms msec millisecond milliseconds", 1e-3),
        ("us µs μs microsecond microseconds", 1e-6),
        ("day days", 86400),
        ("min minute minutes", 60),
        ("h hr hrs hour hours", 3600),
    ),
    "current": by_spelling(("a amp amps ampere", 1), ("ma mamps milliampere", 1e-3), ("ua µa μa", 1e-6)),
    "voltage": by_spelling(("v volt volts", 1), ("mv mvolts millivolt", 1e-3)),
    "temperature": by_spelling(("c degc deg_c celsius ºc âºc â_c k kelvin", 1), ("f degf deg_f fahrenheit ºf", 5 / 9)),
    "soc_ref": by_spelling(("%", 0.01)),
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
# These match a title without its unit and punctuation. The test's total time is preferred to a step's time,
# and the cell's temperature to the air's.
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

_LOW, _HIGH = "(?=.*(min|lowest|最低|最小))", "(?=.*(max|highest|最高|最大))"
_VOLTS, _TEMPERATURE, _AMPS = "(volt|spannung|电压|_m?v$)", "(?=.*(temp|温度))", "(current|strom|amps|电流)"
_A_NUMBER = "(^|_)(id|no|nr|num|idx|pos)($|_)|number|index|position|[a-z](id|no)$|代号|序号|编号|总数"
_NO_VALUE = f"(?!.*({_A_NUMBER}|alarm|warn|fault|flag|status|报警|状态))"
_NOT_MEASURED = "limit|target|request|demand|desired|setpoint|allow|avail|rated|nominal|max|min|目标|需求"
_OTHER_PART = (
    "motor|inverter|mcu|dc_?dc|(?<!\\d)(12|24)_?v|aux|lv_|supply|extern|solar|pv_|charger|evse|heater|电机|控制器"
)
_THE_PACK = "(?=.*(batt|pack|bms|hv|traction|total|sum|总|电池))"
_NOT_THE_CELLS = f"{_OTHER_PART}|ambient|outside|air|cabin|coolant|环境"
_RECEIVED = "serv|receiv|upload|insert|creat|接收|服务器|入库"


def _ranked(pattern: str, unlikely: str) -> tuple[str, ...]:
    """Three patterns, best first: for a title that names the pack, that names nothing, or that names another part."""
    return tuple(
        f"{_NO_VALUE}{rank}{pattern}" for rank in (f"(?!.*({unlikely})){_THE_PACK}", f"(?!.*({unlikely}))", "")
    )


# A title belongs to the first quantity that it fits. Between the columns of one quantity, their values decide first,
# and then the order of the patterns.
PACK_LOG: Titles = {
    "vehicle": (
        "(vehicle|bus|truck|car|fahrzeug|wagen|asset|device)(_?(id|name|number|no|nr|nummer))?",
        "vin|vid|imei|ident|fleet_(number|no)|(licen[sc]e_)?plate|kennzeichen|车辆(编号|vin)?|车架号|车牌号?|vin码",
    ),
    "temperature_max_c": (rf"{_NO_VALUE}{_TEMPERATURE}{_HIGH}(?!.*({_NOT_THE_CELLS}|limit)).*",),
    "temperature_c": tuple(
        rf"{_NO_VALUE}{_TEMPERATURE}{low}(?!.*({_NOT_THE_CELLS}|max|limit)).*" for low in (_LOW, _THE_PACK, "")
    ),
    "cell_min_v": (rf"{_NO_VALUE}{_LOW}(?!.*(limit|temp|soc|current)).*({_VOLTS}|cell).*",),
    "cell_max_v": (rf"{_NO_VALUE}{_HIGH}(?!.*(limit|temp|soc|current)).*({_VOLTS}|cell).*",),
    "bms_soc": _ranked(rf"(?!.*(ref|{_NOT_MEASURED})).*(soc|state_?of_?charge|ladezustand|荷电|电量).*", _OTHER_PART),
    "odometer_km": (r"(?!.*(range|remain|续)).*(odo|mileage|total_?dist|kilometer|里程)(?!.*per).*", "(total_)?miles"),
    "speed_kmh": (r"(?!.*(motor|engine|fan|limit|电机)).*(speed|geschwindigkeit|车速).*",),
    "time_s": (
        "time|seconds|t_s",
        rf"(?!.*({_RECEIVED}|remain|to_full)).*(time|date|zeit|时间).*",
        r".*(time|date|zeit|时间).*",
    ),
    "current_a": _ranked(rf"(?!.*({_NOT_MEASURED})).*{_AMPS}.*", _OTHER_PART),
    "voltage_v": _ranked(rf"(?!.*({_NOT_MEASURED}|cell|单体)).*{_VOLTS}.*", _OTHER_PART),
    "power_w": _ranked(rf"(?!.*({_NOT_MEASURED}|{_OTHER_PART})).*(power|leistung|功率).*", _OTHER_PART)[:2],
}
A_CELLS_VOLTAGE = (
    r"(?!.*temp)(?:\w*?(?:cell|zelle|单体)[^\W\d]*?|v|u|volt|voltage)_?(\d{1,4})(?:_?(?:volt(?:age)?|电压))?(?:_m?v)?"
)
# The columns of an export in long format, where each row holds one signal's name and value.
ONE_SIGNAL_A_ROW: Titles = {
    "signal": (
        "(signal|pid|parameter|diagnostic|metric|measurement|sensor|channel|variable|field|entity)(_?(name|id))?",
        "key|name",
    ),
    "value": ("(signal_)?value|wert|data|reading|state|值",),
    "unit": ("units?(_of_measure)?|einheit|单位",),
}
# The label of a row of totals.
SUMMING_UP = re.compile(
    r"\s*((grand |sub)?totals?|sum(me)?|gesamt|averages?|avg|mean|min(imum)?|max(imum)?|合计|总计|平均值?):?\s*",
    re.IGNORECASE,
)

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
FURTHER_DUTY = {"start": f"{_START}{_MOMENT}_?(?P<n>\\d)", "end": f"{_END}{_MOMENT}_?(?P<n>\\d)"}
TRIPS: Titles = {
    "vehicle": (
        "vehicle(_?id)?",
        "(vehicle|bus|truck|fahrzeug|wagen|asset|unit|device)(_?(id|name|number|no|nr|nummer))?",
        "fleet_(number|no)|(licen[sc]e_)?plate|registration|kennzeichen",
    ),
    "start": ("start(_time)?", f"{_START}{_MOMENT}", f"{_START}{_MOMENT}_?1", f"{_START}_?dat(e|um)"),
    "end": ("end(_time)?", f"{_END}{_MOMENT}", f"{_END}{_MOMENT}_?1", f"{_END}_?dat(e|um)"),
    "start_date": (f"{_START}_?dat(e|um)", "(service_|operating_)?(date|day)|datum"),
    "end_date": (f"{_END}_?dat(e|um)",),
    "distance": ("(trip_)?(distance|strecke)_(km|mi|miles|m)", "km|miles", "(trip_)?(distance|strecke)"),
    "energy": ("energy(_used|_consumed)?_k?wh", "kwh", "energy(_used|_consumed)?"),
    "kind": ("kind",),
}
