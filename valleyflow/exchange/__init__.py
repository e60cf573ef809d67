"""Files for other programs: MODFLOW 6, PEST++, ParaView and GIS."""
