"""The table of transfers: what leaves one part of the basin enters another."""

import numpy as np
import pytest
from valleys import Valley

from valleyflow.boundaries.transfers import LAND, ROUTED, STREAM_OUTFLOW, STREAMS
from valleyflow.rootzone.balance.variables import RUN_TERMS
from valleyflow.runs.run import check
from valleyflow.simulation.stepping import Simulation


def received(step, part):
    """The net rate at which one part receives water from the others."""
    transfers = step.solution.transfers.values()
    return sum(t.rate.sum() * ((t.destination == part) - (t.source == part)) for t in transfers)


def into_aquifer(step, *components):
    return sum(flow.rate.sum() for flow in step.solution.flows if flow.component in components)


@pytest.mark.parametrize("seed", [0, 2, 4])
def test_land_and_streams_each_balance_with_the_same_transfers(tmp_path, seed):
    valley = Valley(tmp_path, seed, every_feature=True)
    # These are all that pass water between the land and the streams.
    settings = valley.settings
    del settings["channel"]
    settings["diversion"] = settings["diversion"][:1]
    settings["boundary"] = [each for each in settings["boundary"] if each["type"] != "lake"]
    model = check(valley.settings, tmp_path).model
    simulation = Simulation(model)
    simulation.begin()
    steps = []
    list(simulation.periods(steps.append))
    network = model.streams
    outlets = network.kinds.ends[network.stations.below[network.kinds.ends] < 0]
    volumes = np.zeros(2)
    for step in steps:
        inflow = sum(np.sum(field.mean(*step.span)) for field in network.inflows)
        outflow = step.solution.details[ROUTED].flow[outlets].sum()
        left = inflow + received(step, STREAMS) - into_aquifer(step, "creeks", "seeps", "tiles")
        assert left == pytest.approx(0, abs=1e-9 * inflow)
        assert step.solution.transfers[STREAM_OUTFLOW].rate[outlets].sum() == outflow

        rates = step.stresses.land.budget(step.solution).sum(axis=0)
        land = dict(zip(RUN_TERMS, rates, strict=True))
        gains = land["precipitation"] + land["pumping"] + received(step, LAND)
        losses = sum(land[term] for term in ("et", "recharge", "storage_change", "unused_supply"))
        volumes += np.array([gains, losses]) * step.duration
    # The daily method shares out a year's supply, so only the whole year balances.
    assert volumes[0] == pytest.approx(volumes[1], rel=1e-6)
