"""Sparse algebra for a tile of candidates: the ordering, the tape and its plan, row operations."""
