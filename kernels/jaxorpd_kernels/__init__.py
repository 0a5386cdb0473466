"""Arrays in, arrays out: the numerical core of jaxorpd. Nothing here is public.

A *candidate* is one setting of the controls, ``x``. A *tile* is a batch of candidates that are
computed together. They lie along the last axis (``pop`` or ``tile``), each in its own *lane*.
The *host* is NumPy code that runs once, before compiling. A *launch* is one call of a GPU kernel.
"""

import jax

jax.config.update("jax_enable_x64", True)
