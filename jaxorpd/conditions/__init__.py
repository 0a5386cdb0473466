"""Reads a study's conditions, from its file and from the tables that it names."""
