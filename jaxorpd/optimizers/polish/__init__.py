"""The polish: local optimisation of continuous and stepped controls, with exact derivatives."""
