"""Front metrics, the choice of a compromise, and statistics over runs."""
