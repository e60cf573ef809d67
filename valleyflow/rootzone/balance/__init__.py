"""The water balances of the root zone and of channels. These modules take only arrays."""
