"""Lays a study file over its network."""
