"""A dispatch as a mathematical programme: for its optimum, and for a bound on its loss."""
