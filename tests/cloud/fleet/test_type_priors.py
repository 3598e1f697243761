from cellward.cell.type_prior import TypePrior
from cellward_cloud.fleet.type_priors import pool_types
from cellward_cloud.storage.schema import Vehicle
from cellward_depot.profiles import profile_settings
from cellward_edge.agent import Agent
from cellward_edge.profile import Profile
from cellward_sim.spec import VehicleSpec
from tests.cloud.made_up_depot import NOON

DIGEST = 16 * "a"
LEARNED = TypePrior(model=DIGEST, step=(-0.6, 0.02), stale_bms_probability=0.9, voltage_noise=1, count_noise=0.5)


def pool(depot, *described):
    with depot.database.write() as session:
        for number, (vehicle_type, digest, learned) in enumerate(described):
            vehicle = session.get_one(Vehicle, f"bus-{number}")
            told = {"model_digest": digest, "learned": learned and learned.model_dump()}
            vehicle.type, vehicle.description = vehicle_type, vehicle.description | told
        pool_types(session, NOON)
    return [vehicle.type_prior is not None for vehicle in depot.all(Vehicle)]


def test_only_siblings_with_the_same_cell_model_get_the_prior_and_only_once(office):
    depot = office(vehicles=4)
    fleet = ("a", DIGEST, None), ("a", DIGEST, LEARNED), ("a", 16 * "b", None), ("b", DIGEST, None)
    assert pool(depot, *fleet) == [True, False, False, False]
    first = depot.desired()
    pool(depot, *fleet)
    assert (first.type_prior, depot.desired().revision) == (LEARNED, first.revision)


def test_vehicles_without_a_type_share_nothing(office):
    assert pool(office(vehicles=2), ("default", DIGEST, None), ("default", DIGEST, LEARNED)) == [False, False]


def test_the_agent_keeps_the_prior_through_a_restart(office):
    profile, depot = Profile.model_validate(profile_settings(VehicleSpec(stock=True), None)), office(vehicles=2)
    agent = Agent(profile, NOON)
    agent.step(NOON, 1, [])
    digest = agent.events[0].model_digest
    pool(depot, ("a", digest, None), ("a", digest, LEARNED.model_copy(update={"model": digest})))
    agent.receive(depot.desired())
    [estimator] = Agent(profile, NOON, saved=agent.snapshot()).monitor.estimators
    assert estimator.tracker.posterior.stale_bms_probability == 0.9
