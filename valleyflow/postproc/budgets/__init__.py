"""Water budgets of the aquifer, zones, reaches, streams and the land."""
