"""The unbalanced power flow: its iteration, LU, controls, devices and queue."""
