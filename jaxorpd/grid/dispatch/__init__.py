"""A dispatch problem as checked data: a network, its controls, and its conditions."""
