"""The loads, hours and outages of a dispatch, from its study file to their evaluation."""
