"""Local searches over discrete choices: the sites of new units, and the open switches."""
