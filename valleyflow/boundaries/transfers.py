"""The names under which the land and the streams hand water and results to each other."""

# The sources and destinations in the table of transfers.
LAND = "land"
STREAMS = "streams"

# Runoff, return flow and pond drainage, with a rate for each station of the streams.
RUNOFF = "runoff"
# Water that is diverted to districts, with a rate for each point of diversion.
DIVERSIONS = "diversions"

# The name under which a solution's details hold the routing.Routed of its streams.
ROUTED = "routed streams"
