"""Routed streams: their lines, network, diversions and gauges, and the routing itself."""
