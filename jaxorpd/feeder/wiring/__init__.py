"""What a feeder's wiring says of its voltages: their levels, and between what they count."""
