from cellward_depot.campaign.situations import draw
from cellward_depot.campaign.summary import Summary
from cellward_depot.campaign.trial import Outcome


def test_nights_with_an_soc_correction_are_counted_under_their_released_key():
    summary = Summary()
    summary.add(0, draw(0, 0), Outcome(None, None, {}, alarm=False, corrected=True, obstacle=""))
    assert summary.nights_with["steering"] == 1
