"""Arrays in, arrays out: the numerical core of jaxorpd. Nothing here is public."""

import jax

jax.config.update("jax_enable_x64", True)
