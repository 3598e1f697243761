import pytest

from cellward_edge.battery.plausibility import PlausibilityCheck


@pytest.mark.parametrize(("c_rates", "is_fault"), [([0.0, 0.6], False), ([0.3, 0.3], True)])
def test_voltages_that_part_count_only_while_the_load_holds(c_rates, is_fault):
    plausibility = PlausibilityCheck()
    for c_rate in 30 * c_rates:
        plausibility.observe(20, c_rate / 180, c_rate / 180, 0.05, reference_count=1)
    assert plausibility.has_fault(1) == is_fault
