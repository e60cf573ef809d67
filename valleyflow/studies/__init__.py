"""Many runs of one case: calibration, scenarios, sweeps, ensembles and safe yield."""
