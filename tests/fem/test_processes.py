"""Every process's Jacobian against finite differences, and its transpose against the Jacobian."""

import numpy as np
import pytest
from valleys import Valley

from valleyflow.boundaries.drain import DrainDischarge
from valleyflow.fem.cascade import Cascade
from valleyflow.fem.coupled import CoupledStep
from valleyflow.fem.process import Process
from valleyflow.fem.terms import Law
from valleyflow.fem.traced_process import TracedProcess
from valleyflow.rootzone.sharing import SupplySharing
from valleyflow.runs.run import check
from valleyflow.simulation.stepping import Simulation

SEEDS = range(4)


def summer_step(folder, seed):
    """The equations of July and August, when diversions go short, and heads near their solution."""
    valley = Valley(folder, seed, every_feature=True)
    model = check(valley.settings, folder).model
    simulation = Simulation(model)
    simulation.begin()
    stresses = model.stresses(*model.schedule.edges[4:6])
    equations = model.equations(stresses)
    step = CoupledStep(model.aquifer.matrix, simulation.solver, equations, simulation.state, 61)
    # The water table is near the streams' beds, so that their losses depend on it.
    head = (
        model.aquifer.surfaces[:, :1]
        - 2.4
        + valley.random.uniform(-0.3, 0.3, simulation.head.shape)
    )
    # Some cells are dry or nearly so, and their withdrawals are cut back.
    low = valley.random.random(len(head)) < 0.2
    bottom = model.aquifer.surfaces[:, 1]
    head[low, 0] = bottom[low] + valley.random.uniform(-0.2, 0.7, low.sum())
    return step, step.with_held_heads(head.ravel()), valley.random


@pytest.fixture(scope="module", params=SEEDS)
def case(request, tmp_path_factory):
    return summer_step(tmp_path_factory.mktemp("valley"), request.param)


def direction(step, random):
    vector = random.standard_normal(len(step.start))
    vector[step.held] = 0
    return vector


def subclasses(base):
    return {each for child in base.__subclasses__() for each in (child, *subclasses(child))}


def test_the_valleys_hold_every_process(tmp_path):
    held = [
        each for seed in (0, 1) for each in summer_step(tmp_path / str(seed), seed)[0].processes
    ]
    held += [member for each in held for member in getattr(each, "members", ())]
    ours = {each for each in subclasses(Process) if each.__module__.startswith("valleyflow.")}
    assert set(map(type, held)) == ours - {Law, TracedProcess}


def selections(step):
    """All processes together, and each with only those that pass water to it."""
    every = step.processes
    passing = [each for each in every if isinstance(each, DrainDischarge | Cascade | SupplySharing)]
    yield every
    for process in every:
        needs_transfers = any(term.makeup for term in getattr(process, "given", ()))
        if needs_transfers or process in passing:
            yield list(dict.fromkeys([*passing, process]))
        else:
            yield [process]


def test_jacobian_matches_central_differences(case, monkeypatch):
    step, head, random = case
    for processes in list(selections(step)):
        monkeypatch.setattr(step, "processes", processes)
        change = direction(step, random)
        higher, lower = (step.linearise(head + e * change)[0].inflow for e in (1e-6, -1e-6))
        applied = step.apply_jacobian(step.linearise(head, exact=True)[0], change)
        monkeypatch.setattr(step, "processes", [])
        own = applied - step.apply_jacobian(step.linearise(head, exact=True)[0], change)
        error = np.abs(applied - (lower - higher) / 2e-6).max()
        assert error <= 1e-4 * np.abs(own).max() + 1e-7 * np.abs(applied).max(), processes[-1]


def test_transpose_matches_the_jacobian(case, monkeypatch):
    """w . (J v) = (J' w) . v, for any two vectors."""
    step, head, random = case
    for processes in list(selections(step)):
        monkeypatch.setattr(step, "processes", processes)
        equations, _ = step.linearise(head, exact=True)
        change, weight = direction(step, random), direction(step, random)
        products = weight * step.apply_jacobian(equations, change)
        transposed = step.apply_transpose(equations, weight) @ change
        assert abs(transposed - products.sum()) <= 1e-12 * np.abs(products).sum(), processes[-1]


def test_pumping_responds_to_the_heads_upstream_of_a_diversion(tmp_path):
    """Otherwise the tests above would not reach the transfer between two processes."""
    responses = []
    for seed in SEEDS:
        step, head, random = summer_step(tmp_path / str(seed), seed)
        step.linearise(head)
        transfers = {}
        change = direction(step, random)
        for process in step.processes:
            process.apply_jacobian(change, np.zeros(len(head)), transfers)
        responses.append(np.abs(transfers["diversions"]).max())
    assert max(responses) > 1


def test_named_flows_add_up_to_the_net_inflow(case):
    """Flows between cells cancel, so the flows that are reported are all that is left."""
    step, head, _ = case
    equations, _ = step.linearise(head)
    flows = step.solution_at(head).flows
    gross = sum(np.abs(flow.rate).sum() for flow in flows)
    assert abs(sum(flow.rate.sum() for flow in flows) - equations.inflow.sum()) < 1e-10 * gross
    assert all(flow.component and len(flow.cells) == len(flow.rate) for flow in flows)
