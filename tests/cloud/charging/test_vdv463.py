import json

from hypothesis import given
from hypothesis import strategies as st

from cellward_cloud.charging.vdv463 import AtPoint, BadMessageError, Information, Message


def information(*points):
    return Information.read({"depotInfoList": [{"chargingStationInfoList": [{"chargingPointInfoList": points}]}]}, "us")


def point(vehicle, status="Occupied", **more):
    return {"chargingPointId": 7, "chargingPointStatus": status, "vehicleInfo": {"vehicleId": vehicle}} | more


def test_what_a_vendor_leaves_out_or_gets_wrong_costs_only_that_part():
    untimed = {"chargingPredictionData": {"chargingPredictionDataFinalSoc": {"predictedTime": "soon"}}, "more": 1}
    found = information(None, point("a", chargingProcessInfo=untimed, scheduledChargingProcessList=None), point(None))
    assert found.plugged == {"a": AtPoint("7", None, None, None)}


def test_a_scheduled_request_counts_as_held_and_a_reserved_point_as_empty():
    scheduled = [
        {"vehicleId": "a", "chargingRequestId": "cellward-1"},
        {"vehicleId": "b", "chargingRequestId": "9", "presystemId": "them"},
        {"vehicleId": "c", "chargingRequestId": "cellward-2", "presystemId": "cellward-north"},
    ]
    found = information(point("a", "Reserved", scheduledChargingProcessList=scheduled))
    assert (found.plugged, found.bookings, found.held_by) == ({}, {"1"}, {"b": "them", "c": "cellward-north"})


KEYS = ["vehicleInfo", "vehicleId", "chargingProcessInfo", "chargingRequestId", "chargingPredictionData", "message"]
KEYS += ["chargingPredictionDataFinalSoc", "predictedTime", "scheduledChargingProcessList", "presystemId"]
LEAVES = st.none() | st.integers() | st.text(max_size=5) | st.just("0001-01-01T00:00:00+23:00")
ANYTHING = st.recursive(LEAVES, lambda one: st.lists(one) | st.dictionaries(st.sampled_from(KEYS), one))


@given(ANYTHING, st.lists(ANYTHING, min_size=6, max_size=6))
def test_any_json_is_read_or_refused_as_a_bad_message(odd, rest):
    assert set(information(odd, point("a")).plugged) >= {"a"}
    for value in (odd, [3, *rest]):
        try:
            assert isinstance(Message.read(json.dumps(value)).error_text, str)
        except BadMessageError as error:
            assert "not a list of" in str(error)  # noqa: PT017
