"""Balanced networks: the model, readers and writers, and the dispatch study."""
