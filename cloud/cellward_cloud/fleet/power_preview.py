"""Checking an SOP table's plausibility, and previewing how a model version would change vehicles' power limits."""

from collections.abc import Iterator, Sequence
from statistics import median

from cellward.cell.compressed import TableOnly
from cellward.cell.model import CellModel, load_cell
from cellward.cell.pack import Pack
from cellward.cell.sop import WAYS
from cellward.errors import CellwardError
from cellward.estimation.estimator import Estimator
from cellward.estimation.power.hppc import hppc_limits_w
from cellward.estimation.signals.sample import Sample
from cellward.estimation.signals.screening import ASSUMED_TEMPERATURE_C
from cellward.messages import Description, Status
from cellward_cloud.fleet.vehicle_life import label
from cellward_cloud.storage.schema import Vehicle

# How far a table's power may differ from the model's. A lab may allow twice a vehicle's current, and a cold cell gives
# half the power, whereas a table for the next size of cell is ten times off.
PLAUSIBLE_FACTOR = 4.0
MIDDLE_SOCS = (0.3, 0.8)  # the range that is compared; towards the ends, a table and a model differ most
LFP_BELOW_V = 3.9  # a cell whose upper voltage limit is below this is taken to be LFP
PREVIEWED = 5  # the number of vehicles whose change is shown
NOTABLE_FALL = 0.2  # a limit that falls by more than this fraction gets a warning


def pack_with(content: CellModel | TableOnly, described: Description) -> Pack:
    """Model all of a vehicle's packs as one, with this cell model or table.

    The cloud does not have the profile's own model, so for a table alone a built-in cell stands in.
    """
    if isinstance(content, TableOnly):
        is_lfp = described.cell_limits is None or described.cell_limits.v_max < LFP_BELOW_V
        content = content.added_to(load_cell("lfp" if is_lfp else "nmc"))
    parallel, pack_v = described.new_capacity_ah / content.capacity_ah, median(described.battery.ocv_v)
    if rated := described.ratings:
        amps = {"max_discharge_a": rated.max_discharge_a / parallel, "max_charge_a": rated.max_charge_a / parallel}
        content = content.changed(limits=content.limits.model_copy(update=amps))
    return Pack(content, max(1, round(pack_v / content.tables.at(25).mean_ocv_v(0.5))), parallel)


def refuse_implausible_table(cell: CellModel) -> None:
    """Raise an error if the cell's SOP table is far from the power that its equivalent circuit gives."""
    points = cell.sop.youngest if cell.sop else []
    points = [point for point in points if MIDDLE_SOCS[0] <= point.soc <= MIDDLE_SOCS[1]] or points
    for index, way in enumerate(WAYS):
        ratios = [
            measured_w / modelled_w
            for point in points
            if (measured_w := point.power_w(way))
            and (modelled_w := hppc_limits_w(Pack(cell), [point.soc], point.temperature_c)[index])
        ]
        if ratios and not 1 / PLAUSIBLE_FACTOR < (ratio := median(ratios)) < PLAUSIBLE_FACTOR:
            size = f"{ratio:,.0f} times" if ratio > 1 else f"only 1/{1 / ratio:,.0f} of"
            raise CellwardError(
                f"The table's {way} power is {size} what this type's cell can give. If a cell of another size was "
                "measured, give that cell's capacity. For a whole pack's table, give its number of cells."
            )


def _describe_change(vehicle: Vehicle, content: CellModel | TableOnly) -> str:
    status = Status.model_validate(vehicle.report.status)
    pack = pack_with(content, Description.model_validate(vehicle.description))
    cell_c = ASSUMED_TEMPERATURE_C if status.cell_c is None else status.cell_c
    estimator = Estimator(pack, initial_soc=status.soc)
    estimator.step(Sample(0.0, 0.0, pack.series * pack.cell.tables.at(cell_c).mean_ocv_v(status.soc), cell_c))
    limits = estimator.limits(all_horizons=False)
    before_w = status.discharge_limit_w, status.charge_limit_w
    after_w = [limits.discharge[10].power_w, limits.charge[10].power_w]
    if isinstance(content, TableOnly) and (table := pack.cell.sop):  # a table changes only the directions that it has
        is_given = (any(point.power_w(way) is not None for point in table.youngest) for way in WAYS)
        after_w = [new if given else old for new, old, given in zip(after_w, before_w, is_given, strict=True)]
    falls = any(after < (1 - NOTABLE_FALL) * before for before, after in zip(before_w, after_w, strict=True))
    return (
        f"{label(vehicle)}, at {status.soc:.0%} and {cell_c:.0f} °C, may now give {before_w[0] / 1000:,.0f} kW and "
        f"take {before_w[1] / 1000:,.0f} kW. By this version it would be about {after_w[0] / 1000:,.0f} kW and "
        f"{after_w[1] / 1000:,.0f} kW.{' That is much less, and may apply at once.' * falls}"
    )


def limit_changes(vehicles: Sequence[Vehicle], content: CellModel | TableOnly) -> Iterator[str]:
    """Describe how the power limits of the first few vehicles would change, and count the other vehicles."""
    heard = [one for one in vehicles if one.report.status and (one.description or {}).get("new_capacity_ah")]
    yield from (_describe_change(vehicle, content) for vehicle in heard[:PREVIEWED])
    if others := len(vehicles) - len(heard[:PREVIEWED]):
        yield f"Further vehicles that would get it: {others:,}."
