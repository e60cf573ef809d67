"""The layers of the aquifer, their water tables, and the wells that are open to them."""
