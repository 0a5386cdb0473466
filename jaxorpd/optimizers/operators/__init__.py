"""What algorithms share: random numbers, flight, forces, breeding and archives."""
