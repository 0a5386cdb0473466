"""A loss that no setting can beat, proven from a convex relaxation of the dispatch."""
