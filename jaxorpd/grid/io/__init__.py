"""Reads and writes networks in the users' own formats."""
