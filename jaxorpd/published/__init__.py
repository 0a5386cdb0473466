"""Results from papers: reading their tables, and recomputing them."""
