"""Each parser of ours as a function of a file, with files to start from. It may only raise a `CellwardError`."""

import io
import json
from collections import deque
from contextlib import suppress
from zoneinfo import ZoneInfo

import openpyxl

from cellward.cell.sop_files.table import read_sop_table
from cellward.errors import CellwardError
from cellward.files.log import read_log
from cellward.files.pack.log import PackLog
from cellward.monitoring.proposal import propose
from cellward_cloud.charging.vdv463 import Information, Message
from cellward_cloud.imports import ical, unrolling
from cellward_cloud.imports.trips import Reading, merged, read_rows
from cellward_edge.bus.dbc import read_dbc
from cellward_edge.offline.playback import Playback
from cellward_edge.profile import read_profile
from cellward_sim.charging_system import Charge, ChargingSystem
from tests.services import ROOT

BERLIN, SINCE = ZoneInfo("Europe/Berlin"), 1_772_000_000.0
PROFILE = 'extends = "j1939"\n[pack]\nchemistry = "lfp"\nseries = 192\ncapacity_ah = 400\n'


def log(path):
    deque(read_log(path), 0)


def pack_log(path):
    log = PackLog(path)
    propose(log).as_toml()
    for vehicle in log.vehicles:
        deque(log.rows(vehicle), 0)


def sop_table(path):
    read_sop_table(path)


def trips(path):
    merged(read_rows(path, BERLIN, Reading()))


def calendar(path):
    """What the child process does, and what is made of its answer. It turns any exception into a message."""
    text, found = path.read_bytes().decode(errors="replace"), []
    if not ical._TOO_OFTEN.search(text):
        with suppress(Exception):
            found = unrolling.occurrences(text, BERLIN, SINCE, SINCE + 28 * 86400)
    for title, place, *_ in found[:20]:
        ical._vehicles_named(title, place, {"7": "7", "bus-12": "bus-12"}, strict=True)


def dbc(path):
    database = read_dbc(path)
    for name, signals in list(database.signals.items())[:3]:
        with suppress(CellwardError):
            database.message(name, signals)
            database.pages(name)
            for signal in signals:
                database.period_s(name, signal), database.not_available(name, signal)
    database.warning()


def recording(path):
    """Through the decoder, with J1939's transport and trouble codes."""
    if not (profile := path.with_name("vehicle.toml")).exists():
        profile.write_text(PROFILE)
    deque(Playback(path, read_profile(profile)).values(), 0)


def vdv463(path):
    message = Message.read(path.read_bytes())
    assert isinstance(message.error_text, str)
    Information.read(message.payload, "cellward")


def _workbook(text):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        book.active.append(line.split(","))
    book.save(file)
    return file.getvalue()


def _tables(*texts):
    first = texts[0]
    return [*texts, first.replace(",", ";").replace(".", ","), first.encode("utf-16"), _workbook(first)]


def _rows(header, row, count=12):
    return "\n".join([header, *(row.format(n=n, a=n % 3 - 1, v=5 - n % 3) for n in range(10, 10 + count))]) + "\n"


def _report():
    system = ChargingSystem(lambda: SINCE)
    system.plugged = {"bus-1": Charge(85, 50, 1.0)}
    system.close()
    return json.dumps([1, "CMS", "cellward", "", "1", "ProvideChargingInformation", system.information()])


CALENDAR = """BEGIN:VCALENDAR
BEGIN:VTIMEZONE\nTZID:W. Europe\nBEGIN:STANDARD\nDTSTART:16010101T030000\nTZOFFSETFROM:+0200\nTZOFFSETTO:+0100
RRULE:FREQ=YEARLY;BYDAY=-1SU;BYMONTH=10\nEND:STANDARD\nEND:VTIMEZONE
BEGIN:VEVENT\nUID:1\nSUMMARY:Bus 7, 12 and 3: brakes\nLOCATION:Hall 2\nDTSTART;TZID=W. Europe:20260302T080000
DURATION:PT2H\nRRULE:FREQ=WEEKLY;INTERVAL=1;COUNT=3\nEXDATE:20260309T070000Z\nSTATUS:TENTATIVE\nEND:VEVENT
BEGIN:VEVENT\nUID:2\nSUMMARY:bus-12\nDTSTART;VALUE=DATE:20260303\nDTEND;VALUE=DATE:99991231\nEND:VEVENT\nEND:VCALENDAR
"""
DBC = """BO_ 2565866755 Pack: 8 BMS
 SG_ Page M : 0|8@1+ (1,1) [0|3] "" X
 SG_ Amps m0 : 8|16@1- (0.1,0) [-100|100] "A" X
 SG_ 2Volts m1 : 15|32@0+ (1E-2,0) [0|0] "V" X
BA_ "GenMsgCycleTime" BO_ 2565866755 100;
BA_ "SystemSignalLongSymbol" SG_ 2565866755 Amps "AmpsOfThePack";
VAL_ 2565866755 Amps 32767 "SNA" ;
SIG_VALTYPE_ 2565866755 2Volts : 1;
SG_MUL_VAL_ 2565866755 Amps Page 0-0;
"""
CANDUMP = """(1.0) can0 0CF090F3#FFFFFFFF0032807D
(1.1) can0 18ECFFF3#200A0002FFCAFE00
(1.2) can0 18EBFFF3#0100FF6E00030170
(1.3) can0 18EBFFF3#02000401FFFFFFFF
(1.4) can0 18FECAF3#00FF6E000301FFFF
"""


def seeds():
    return {
        log: _tables(
            _rows("time_s,current_a,voltage_v,temperature_c", "{n},{a}.5,3.{v},25"),
            _rows(
                "Plan\nStep,Step Time,Date,Status,I (mA),U (mV),T1 (°F)", "1,0:00:{n},2026-03-01,CC_DChg,{a},3{v}00,77"
            ),
            _rows("Date Time\tTest Time\tAmps\tVolts", "03/14/2026 1:{n}:00 PM\t{n}\t{a}\t3.{v}"),
        ),
        pack_log: _tables(
            _rows("time,hv_current,hv_voltage,soc,min_cell_mv,odometer", "1772000{n}0000,{a}0.5,60{v},80,330{v},{n}"),
            _rows("Date;Time;Strom;Spannung;Temp (°F)", "01.03.2026;10:{n}:00;{a}0;60{v};65535"),
            _rows("time,current,voltage,soc", "3011200{n},{a}0,60{v},0.8"),
            _rows("vin;time;PID;value;unit", "a;{n};current;{a} A;\nb{a};{n}.1;voltage;60{v};V\na;{n};voltage;6{v}0;V"),
            _rows("t,BMS,,\ntime,power,voltage,V_1,V_2,V_3,V_4\n,kW,V,mV", "03/04/2026 10:{n},{a},1{v},3{v}00,3.3,,3")
            + "Total,1",
        ),
        sop_table: _tables(
            _rows("soc,temperature_c,duration_s,soh,discharge_power_w,charge_power_kw", "0.{n},25,10,95,{n}0,0.1"),
            _rows("Discharge power (kW), 10 s\nDOD,-10 °C,25 °C", "{n}%,1.5,2.5"),
        ),
        trips: _tables(
            _rows("vehicle,start,end,distance_km", "bus-1,2026-03-{n} 06:00,2026-03-{n}T18:00+01:00,12.5", 3),
            _rows("Wagen;Datum;Abfahrt;Ankunft;kind", "7;{n}.03.26;6:00 PM;25:10;duty", 3),
            _rows("bus,from,to", "a,03/{n}/2026 06:00 UTC+1,{n} Mar 2026 18:00 CET", 4) + "b,46082.25,1772400000\n",
        ),
        calendar: [CALENDAR],
        dbc: [DBC, "\n".join((ROOT / "dbc/j1939.dbc").read_text().splitlines()[:30])],
        recording: [
            CANDUMP,
            " (2026-03-01 10:00:00.1)  can0  0CF090F3   [8]  FF FF FF FF 00 32 80 7D\n",
            "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2\n1000,0CF090F3,true,Rx,0,8,FF,FF,FF,FF,00,32,80,7D\n",
            "1.5 1R29 0CF090F3 FF FF FF FF 00 32 80 7D\n",
            "base hex  timestamps relative\n 0.1 1 CF090F3x Rx d 8 FF FF FF FF 00 32 80 7D\n",
            ";$FILEVERSION=1.1\n     1)  10.0  Rx  0CF090F3  8  FF FF FF FF 00 32 80 7D\n",
        ],
        vdv463: [_report(), '[3, "CMS", "x", "", "1", "BootNotification", {"message": "no"}]'],
    }
