"""CSV and Excel files as cells, and the numbers and units in them."""
