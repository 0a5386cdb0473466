"""Optimisers, which know nothing of power systems. The protocol, registry and loop are here."""
