"""Control vectors from tables and JSON, as people type and papers print them."""
