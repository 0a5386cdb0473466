"""The balanced power flow: admittances, equations, Newton, derivatives and indices."""
