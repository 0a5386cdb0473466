"""Finds from a feeder's wiring its voltage levels, and what each voltage is measured against."""
