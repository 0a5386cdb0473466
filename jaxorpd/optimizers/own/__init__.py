"""Algorithms from outside: users' own, and evosax's strategies."""
