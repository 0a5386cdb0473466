"""Optimisers as pure array transforms. Nothing here knows of power systems."""
