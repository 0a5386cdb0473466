"""What knows nothing of our subject: errors, files, text, hardware and the set-up of JAX."""
