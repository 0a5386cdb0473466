"""What a study reports of a solved plan: its point, tables, layout and check by OpenDSS."""
