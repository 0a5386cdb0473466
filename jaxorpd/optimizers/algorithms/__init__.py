"""The built-in algorithms: a file for each paper, and nothing else."""
