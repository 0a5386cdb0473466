"""Loading a study, one run, result files and sweeps."""
