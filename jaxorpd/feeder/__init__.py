"""Unbalanced feeders. The planning study, its file and the circuit are at the top."""
