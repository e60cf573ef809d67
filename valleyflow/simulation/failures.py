"""The messages that say when, where and why a step could not be solved."""

import numpy as np

from valleyflow.common.calendar import STEADY_SPAN, Span, iso
from valleyflow.common.errors import quoted_list
from valleyflow.common.units import FLOW
from valleyflow.fem.step import NoSteadyState, NotConverged
from valleyflow.fem.terms import GivenFlow
from valleyflow.simulation.model import Model, Stresses

# A step that does not converge is halved at most this many times.
MOST_HALVINGS = 10


def not_converged(model: Model, stresses: Stresses, span: Span, failure: NotConverged) -> str:
    """Return a message that names the date, the place and the nearest boundary."""
    nodes = model.meshed.mesh.nodes
    layers = len(model.layers)
    suspects = [term for term in stresses.terms if not isinstance(term, GivenFlow)]
    distances: dict[str, float] = {}
    for term in suspects or stresses.terms:
        offsets = nodes[term.cells // layers] - nodes[failure.cell // layers]
        so_far = distances.get(term.component, np.inf)
        distances[term.component] = np.hypot(*offsets.T).min(initial=so_far)
    nearest = [name for name, distance in distances.items() if distance == min(distances.values())]
    tried = f"after halving it {MOST_HALVINGS} times"
    if span == STEADY_SPAN:
        tried = "even by way of a transient"
    return (
        f"The heads did not converge in {_when(span)}, {tried}. After "
        f"{failure.iterations} iterations the largest change was still "
        f"{abs(failure.change):.3g} {model.files.units().length}, "
        f"at {model.describe(failure.cell)}. "
        f"The nearest boundary is {quoted_list(nearest) or 'none'}. Look for extreme values there, "
        "or raise solver.max_iterations."
    )


def no_steady_state(model: Model, span: Span, failure: NoSteadyState) -> str:
    """Return a message that names the place and the rate that no boundary can balance."""
    rate = f"{abs(failure.excess):,.6g} {model.files.units().unit_name(FLOW)}"
    names = quoted_list((boundary.name for boundary in model.boundaries), 12)
    drift = f"gains {rate} however high" if failure.excess > 0 else f"loses {rate} however low"
    return (
        f"There is no solution for {_when(span)}: the aquifer at {model.describe(failure.cell)} "
        f"{drift} its heads go, so none of the boundaries ({names}) fixes their level. "
        "Change the fluxes, or add a boundary that can make up the difference."
    )


def _when(span: Span) -> str:
    if span == STEADY_SPAN:
        return "the steady state"
    return f"the step from {iso(span[0])} to {iso(span[1])}"
