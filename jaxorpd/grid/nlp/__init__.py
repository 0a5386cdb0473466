"""A dispatch as a sparse nonlinear programme in casadi, which IPOPT solves."""
