"""What `jaxorpd bench` measures, and its file."""
