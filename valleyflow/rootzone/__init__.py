"""The land surface: crops, soils, weather and water supply, which give recharge and pumping."""
