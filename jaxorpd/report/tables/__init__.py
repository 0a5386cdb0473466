"""The tables of statistics, and how a table is written as text, CSV and LaTeX."""
