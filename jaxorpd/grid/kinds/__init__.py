"""The definitions of a grid's controls, objectives and limits."""
