"""Sparse LU for a tile of matrices that share one pattern.

``ordering`` chooses the pivots, ``symbolic`` lists the operations, and ``packing`` groups them into
steps. The result is a *tape*, which ``tape`` replays on the numbers of all candidates at once.
"""
