"""What each kind of report says: a run, a sweep, a paper or a benchmark."""
