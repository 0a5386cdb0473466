"""Turns a study file's loads, hours and outages into the conditions of a dispatch."""
