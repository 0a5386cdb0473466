"""What algorithms share: random numbers, particle motion, forces, breeding and archives."""
