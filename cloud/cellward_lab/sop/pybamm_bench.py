"""An independent simulated bench: PyBaMM's SPMe of an LG M50 cell (Chen2020), with lumped heat."""

import os
from typing import Any

from cellward.cell.model import Limits
from cellward.errors import CellwardError
from cellward_lab.sop.bench import Reading, Setpoint

LIMITS = Limits(v_min=2.5, v_max=4.2, max_discharge_a=15.0, max_charge_a=10.0)
CAPACITY_AH = 5.0
KELVIN = 273.15
_MODES = ("amps", "volts", "watts")


class PybammBench:
    def __init__(self) -> None:
        os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
        try:
            import pybamm
        except ImportError:
            raise CellwardError("PyBaMM is not installed. Add it with `pip install pybamm`.") from None

        def control(variables: dict[str, Any]) -> Any:
            """One model serves all three modes: an input of 1 picks the quantity that must meet the target."""
            amps, volts = variables["Current [A]"], variables["Voltage [V]"]
            held = zip(_MODES, (amps, volts, amps * volts), strict=True)
            return sum(pybamm.InputParameter(mode) * value for mode, value in held) - pybamm.InputParameter("target")

        model = pybamm.lithium_ion.SPMe({"operating mode": control, "thermal": "lumped"})
        model.events = []  # the schedule has its own limits
        values = pybamm.ParameterValues("Chen2020")
        values["Ambient temperature [K]"] = "[input]"
        self._simulation, self._failure = pybamm.Simulation(model, parameter_values=values), pybamm.SolverError
        self._state: Any = None
        self._chamber_c = 25.0
        self._state = self._try("amps", 0.5 * CAPACITY_AH, 600.0)  # it starts full, and a pass starts with a charge

    def set_chamber(self, temperature_c: float) -> None:
        self._chamber_c = temperature_c

    def _try(self, mode: str, target: float, seconds: float) -> Any:
        inputs = {name: float(name == mode) for name in _MODES}
        inputs |= {"target": target, "Ambient temperature [K]": self._chamber_c + KELVIN}
        try:
            return self._simulation.step(seconds, starting_solution=self._state, inputs=inputs, save=False).last_state
        except self._failure:  # the cell cannot follow this setpoint
            return None

    def hold(self, setpoint: Setpoint, seconds: float) -> Reading:
        amps, watts, low_v, high_v = setpoint
        tries = [("watts", watts)] * bool(watts) + [("amps", amps), ("volts", low_v if amps > 0 else high_v)]
        for mode, target in tries:
            if (state := self._try(mode, target or 0.0, seconds)) is None:
                continue
            current_a, voltage_v = _last(state, "Current [A]"), _last(state, "Voltage [V]")
            if mode == "volts" or (low_v <= voltage_v <= high_v and abs(current_a) <= abs(amps) + 1e-4):
                self._state = state
                return Reading(current_a, voltage_v, _last(state, "Volume-averaged cell temperature [C]"))
        raise CellwardError("PyBaMM's solver failed. Try a milder temperature.")

    def off(self) -> None:
        """Nothing flows between two calls of `hold`."""


def _last(state: Any, name: str) -> float:
    return float(state[name].entries[-1])
