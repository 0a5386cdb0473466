"""Local refinement with exact gradients."""
