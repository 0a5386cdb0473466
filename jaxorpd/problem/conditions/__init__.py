"""One setting judged under many loads, hours and outages: what grids and feeders share."""
