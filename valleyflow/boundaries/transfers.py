"""The names under which the land and the streams hand water and results to each other."""

# The sources and destinations in the table of transfers.
LAND = "land"
STREAMS = "streams"

# Runoff, return flow and pond drainage, with a rate for each station of the streams.
RUNOFF = "runoff"
# Water that is diverted to districts, with a rate for each point of diversion.
DIVERSIONS = "diversions"
# The surface water that the land uses, and that which it leaves, with a rate for each district.
# What is requested is what it would be if every diversion got all that it asks for.
USED = "surface water used"
UNUSED = "surface water unused"

# The name under which a solution's details hold the routing.Routed of its streams.
ROUTED = "routed streams"
