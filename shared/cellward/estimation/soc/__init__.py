"""The filter that estimates SOC and capacity, for vehicles and lab cells alike.

**The unknowns** (`states.py`) are chiefly the *depth*, which is the charge below full, and the capacity. The SOC is
1 − depth / capacity. The others are the errors that would otherwise pass for SOC: how the pack's OCV curve and
resistances differ from the cell model's, the current sensor's offset, and the BMS's error. `cell/prior.py` says what
is assumed of them at first.

**The filter** (`posterior.py`) is a bank of Kalman filters (`mixture.py`). On a flat OCV curve one voltage fits many
SOCs, so each filter is a *hypothesis* about where on the curve the pack is, weighted by how well it explains the
data. They merge into one when the SOC is well known, and split again when it is not (`belief.py`).

**Each sample** only shifts the reported SOC and its interval by its charge (`tracker.py`). The filter runs once for
each *window*, the mean of up to ten minutes or 2 % of the capacity (`window.py`). (A profile's `pack.window` is
something else: the part of the cells' SOC that the vehicle uses.) Each kind of evidence has a module:

    by_coulomb_counting.py  moves the depth by the charge of a window or a data gap, and widens its uncertainty
    by_bms.py               corrects with the BMS's displayed SOC, whose error drifts and may jump
    by_voltage.py           corrects with the voltage, which `voltage.py` and `ocv.py` predict for each hypothesis
    by_reference.py         corrects with a reference point; two that lie far apart measure the capacity
    by_siblings.py          adds what other vehicles of the type have learned, until this pack has been low itself

**A reference point** is a moment at which the SOC is known without counting: a full charge, a rest on a steep part of
the curve, a load near empty, or a calibration. `ends.py` finds where charges and discharges end, `curves.py` reads
their voltage, and `references.py` decides which count.

**The result** (`summary.py`) is the median and an interval of the SOC and the capacity. The SOC's interval leaves
1.5 % of the probability below it, and 3 % above. The result is on the *vehicle's scale*, which leaves out any *buffer*
that the maker hides below 0 %; the filter's own *cells' scale* includes that. Stored fields call the buffer `reserve`.

**The advice.** `validation.py` records whether each reference point was within the predicted interval. Once that
track record has earned trust, `advice.py` says what SOC the BMS should display.

Beside these, `carried.py` keeps the results through a change of cell model, `spread.py` measures the imbalance
between cells, and `learned.py` collects what reports show.
"""
