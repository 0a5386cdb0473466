"""A circuit and its plans as arrays for the three-phase kernel."""
