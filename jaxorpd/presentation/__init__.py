"""What the terminal and the reports both say: labels, sentences and tables. Needs no JAX."""
