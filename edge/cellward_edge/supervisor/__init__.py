"""The safety layer between the calibration routine and the CAN bus.

Every command of the routine passes through `Supervisor.permit`, which can take commands away but never adds a load.
It reads only raw signals, the commands and clocks, so its trips on voltage, temperature and power hold however wrong
the estimate is. Only a run's budgets come from the estimate: from its interval's high end, with a margin.

It stops a discharge when an interlock trips. The table `INTERLOCKS` has them all, with these reactions:

    LATCH    End all commands, and raise an alarm that an operator must clear.
             An isolation or BMS fault; a cell that is too low, weak or past its limits; a stuck discharge circuit.
    RELEASE  End all commands. The vehicle's own charging takes over.
             The key, motion or a pulled plug; a charger fault; a high cell voltage; hot or cold cells; a low supply;
             stale, frozen or disagreeing signals; a power that is not the commanded one; no time left to recharge.
    RECOVER  Keep that load off, and let the routine recharge the vehicle.
             A hot or uncooled circuit, or one that its own sensors do not see; a full receiving pack; a used-up
             budget of charge, energy or time.

No load starts before all watched signals are fresh and the run has a budget.

The supervisor is the second of five layers that stop a discharge:

1. The routine decides its normal end. See `calibration/routine`.
2. The supervisor takes the load away when an interlock trips.
3. The agent turns all commands off when it exits, or after it has stalled for 2 s. See `gateway/loops.py`.
4. If the agent dies, the vehicle must drop every command 2 s after the last valid frame. The agent cannot test that,
   so a person does at commissioning, by unplugging the gateway under load. See docs/commissioning.md.
5. The circuit must have two switches in series, of which the BMS opens the second by itself on undervoltage or
   overheating. docs/safety.md lists all that the vehicle must guarantee.

The files:

    supervisor.py    evaluates the interlocks in each tick, and filters the commands
    interlocks.py    the table: each condition with its delay and its reaction
    inputs.py        all that a condition may look at
    signals.py       which signals must be fresh, and how slowly they may come
    cross_checks.py  whether the cell voltage signals are frozen, or contradict the pack's voltage
    budgets.py       the limits on one run and on one night
    commands.py      the commands themselves
"""
