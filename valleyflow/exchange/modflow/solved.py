"""The stresses to export, with what MODFLOW 6 cannot work out taken from our own solution."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np

from valleyflow.boundaries.lakes.balance import LakeBalance
from valleyflow.boundaries.transfers import AS_ROUTED, LAKES, ROUTED
from valleyflow.common.arrays import Floats
from valleyflow.common.errors import RunError
from valleyflow.fem.solution import STORAGE, Flow, Solution
from valleyflow.fem.terms import CellTerm, GivenFlow
from valleyflow.rootzone.responding import RespondingRootZone
from valleyflow.simulation.model import Model, Stresses
from valleyflow.simulation.stepping import Simulation, SolvedStep


def stresses_to_export(model: Model, edges: Floats) -> Iterator[tuple[Stresses, Floats]]:
    """Yield the stresses of each step between `edges`, and each point of diversion's shortfall.

    The case is solved only if a diversion serves a district or leaves a minimum flow, if wells
    follow the water table, or if water passes between packages or depends on the land. Otherwise
    MODFLOW allows for shortfalls by itself, and these are zero.
    """
    if any(model.outfalls.all) or isinstance(model.root_zone, RespondingRootZone):
        model.files.warn(
            "The case was solved, and these are written as valleyflow found them: the water that "
            "drains, lakes, streams and channels pass to each other, and all flows of the land."
        )
        yield from _solved_steps(model)
        return
    diversions = model.streams.diversions if model.streams else []
    serves_district = any((entry.district >= 0).any() for entry in diversions)
    leaves_flow = any(entry.minimum_flow.mean(*model.span).any() for entry in diversions)
    if serves_district or leaves_flow:
        model.files.warn(
            "MODFLOW 6 neither pumps a diversion's shortfall nor leaves a minimum flow, so the "
            "case was solved, and those amounts are written as valleyflow found them."
        )
        yield from _solved_steps(model)
        return
    spans = pairwise(edges)
    try:
        for step, _ in zip(_solved_steps(model) if model.intakes else (), spans, strict=False):
            yield step
    except RunError:
        model.files.warn(
            "The case could not be solved to its end, so its later pumping is written with fixed "
            "shares for the layers, and MODFLOW 6 will not cut it back at the screens."
        )
    no_shortfall = np.zeros(sum(len(entry.names) for entry in diversions))
    yield from ((model.stresses(*span), no_shortfall) for span in spans)


def _solved_steps(model: Model) -> Iterator[tuple[Stresses, Floats]]:
    simulation = Simulation(model)
    simulation.begin()
    solved: list[SolvedStep] = []
    for _ in simulation.periods(solved.append):
        # A step that the solver halved comes in parts with the same stresses.
        for _, parts in groupby(solved, lambda part: id(part.stresses)):
            yield _as_solved(model, list(parts))
        solved.clear()


def _as_solved(model: Model, parts: list[SolvedStep]) -> tuple[Stresses, Floats]:
    stresses = parts[0].stresses
    durations = [part.duration for part in parts]

    def mean(of_solution: Callable[[Solution], Floats]) -> Floats:
        return np.average([of_solution(part.solution) for part in parts], axis=0, weights=durations)

    def as_given(number: int, flow: Flow) -> GivenFlow:
        rate = mean(lambda solution: solution.flows[number].rate)
        return GivenFlow(flow.cells, rate, component=flow.component, footprint=flow.footprint)

    def with_solved_rate(term: CellTerm) -> CellTerm:
        if isinstance(term, LakeBalance):
            received = mean(lambda solution: solution.details[term.component, LAKES].received)
            return replace(term, rates={**term.rates, "inflow": term.rates["inflow"] + received})
        if not (isinstance(term, GivenFlow) and (term.makeup or term.footprint in model.intakes)):
            return term
        flows = [flow for part in parts for flow in part.solution.flows_of(term.component)]
        flows = [flow for flow in flows if flow.cells is term.cells]
        # MODFLOW itself cuts other pumping back in a dry cell.
        rates = [flow.requested if term.makeup else flow.rate for flow in flows]
        rate = np.average(np.array(rates), axis=0, weights=durations)
        if not (term.makeup or np.allclose(rate, term.rate)):
            model.files.warn(
                "MODFLOW 6 neither moves pumping out of a dry layer nor cuts it back at a screen, "
                f"so '{term.component}' is written with the rates that valleyflow found."
            )
        return replace(term, rate=rate, makeup={})

    terms = list(map(with_solved_rate, stresses.terms))
    # The flows of the land and of the channels may be found by processes, and then have no terms.
    lacking = set(model.components) - {STORAGE, *(term.component for term in terms)}
    flows = parts[0].solution.flows
    terms += [as_given(n, flow) for n, flow in enumerate(flows) if flow.component in lacking]
    if (streams := stresses.streams) is None:
        return stresses._replace(terms=terms), np.empty(0)
    inflow = mean(lambda solution: solution.details[AS_ROUTED].inflow)
    request = mean(lambda solution: solution.details[AS_ROUTED].request)
    shortfall = request - mean(lambda solution: solution.details[ROUTED].loss)
    streams = replace(streams, values=streams.values._replace(inflow=inflow, request=request))
    return stresses._replace(terms=terms, streams=streams), shortfall[streams.diversions]
