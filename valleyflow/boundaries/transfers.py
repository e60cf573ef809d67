"""The names under which the parts of a basin hand water and results to each other."""

from collections.abc import Mapping

from scipy import sparse

from valleyflow.common.arrays import Floats

# The sources and destinations in the table of transfers.
LAND = "land"
STREAMS = "streams"
LAKES = "lakes"
AQUIFER = "aquifer"
OUTSIDE = "outside"

# By the name of a transfer: the matrix that takes its rates to the places that they enter.
Feeds = dict[str, sparse.csr_array]

# Runoff, return flow and pond drainage, with a rate for each station of the streams.
RUNOFF = "runoff"
# Water that is diverted to districts, with a rate for each point of diversion.
DIVERSIONS = "diversions"
# What leaves the streams at their outlets and their other diversions, with a rate for each station.
STREAM_OUTFLOW = "stream outflow"
# What the channels bring from the streams, with a rate for each district.
DELIVERIES = "channel deliveries"
# What the land needs of surface water, where that depends on the heads, for each district.
DEMAND = "demand"
# The surface water that the land uses, and that which it leaves, with a rate for each district.
# What is requested is what it would be if every diversion got all that it asks for.
USED = "surface water used"
UNUSED = "surface water unused"

# The name under which a solution's details hold the routing.Routed of its streams.
ROUTED = "routed streams"
# Likewise for its routing.StationValues, with all that entered and all that was requested.
AS_ROUTED = "streams as routed"
# Likewise for the rates of the channels that streams feed, shaped (channels, terms).
CHANNEL_FLOWS = "channel flows"
# With a boundary's name, this and LAKES are the keys of its own flows.
WELLS = "wells"


def outflow_of(boundary: str) -> str:
    """Return the name of the transfer from a drain's sites, or from the outlets of some lakes."""
    return f"outflow of {boundary}"


def brought_by(feeds: Feeds, rates: Mapping[str, Floats]) -> Floats | float:
    """Return what some feeds bring to their places. A transfer with no `rates` brings nothing."""
    return sum(matrix @ rates[name] for name, matrix in feeds.items() if name in rates)
