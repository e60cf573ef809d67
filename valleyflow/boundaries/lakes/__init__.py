"""Lakes, ponds and recharge basins, whose stage follows from their own water balance."""
