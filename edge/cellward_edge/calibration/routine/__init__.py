"""The calibration routine: a state machine that brings a pack to where its voltage shows its SOC, and back.

A calibration by discharge goes through these phases:

    wake, warm, test_*  pre_checks.py  test the signals, the charger, both switches and the current sensor
    discharge, rest     approaches.py  discharge to the steep part of the OCV curve, rest, and measure the SOC
    recharge, release   recovery.py    recharge to the booked SOC, and end all commands

Other methods use `top_up` or `move` in place of `discharge`, or only rest. After `move`, the phases `level`,
`equalise` and `join` reconnect the packs.

A discharge ends at the first of these, all of which `Routine.step` in machine.py acts on:

1. Its normal end, `_rest_once_steep` in approaches.py: the weakest cell's voltage shows the target SOC or nears its
   minimum, or the display is down to 1 % with a buffer possibly below it.
2. An interlock of the supervisor, which takes the commands away whatever the routine does. See `supervisor`.
3. One of `RECOVERY_TRIGGERS` in machine.py: time is short, the booking is cancelled, or the state cannot be saved.
4. The phase's deadline, or too long without progress. `PHASES` in phases.py has both.
5. A charger that does not respond to a keep-alive, the short charge that keep_alive.py asks for at intervals.

After 3, 4 and 5 the routine goes on to recharge. After 2 it does so only if the interlock's reaction is RECOVER.
In other phases a stop may end all commands instead: `PHASES` has each phase's reaction.

The other files:

    run.py, facts.py, stage.py          a run's stored state, a tick's inputs, and the phases' base classes
    planning.py                         the choice of method, the budget, and the time that recovery would take
    measurement.py, discharge_curve.py  reading the SOC from a rested voltage, and checking that reading
    adoption.py                         sending the result to the BMS
    commissioning_run.py                the phases as a commissioning run carries them out
"""
