"""Tools that know nothing of power systems: errors, files, text, hardware and JAX's set-up."""
