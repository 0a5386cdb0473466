"""Turns solved power flows into points, tables and maps."""
