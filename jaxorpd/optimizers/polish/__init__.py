"""Local refinement with exact derivatives."""
