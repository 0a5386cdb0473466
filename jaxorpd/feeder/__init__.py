"""Unbalanced feeders: OpenDSS import, devices, weather, cost and the planning study."""
