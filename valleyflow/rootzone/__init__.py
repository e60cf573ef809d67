"""Demand, supply and percolation: arrays in, recharge and pumping out."""
