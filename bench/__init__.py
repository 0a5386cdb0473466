"""Comparisons with other tools. `python -m bench` runs them all."""
