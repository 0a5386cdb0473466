"""The one interface between power systems and optimisers: controls, evaluation and points."""
