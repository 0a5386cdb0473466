"""Planning studies on unbalanced feeders. Start with `study.py`, `kinds.py` and `circuit.py`."""
