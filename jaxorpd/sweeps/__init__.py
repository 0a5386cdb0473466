"""Many runs from one file: the list of runs, the store of finished ones, and their execution."""
