"""Solves the power flows of a dispatch, and evaluates them."""
