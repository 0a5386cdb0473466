"""Counts what JAX traces or compiles."""

from contextlib import contextmanager

from jax import monitoring


@contextmanager
def compilations():
    """Yield a list that gains an entry for each function that is lowered for compiling."""
    events = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        monitoring.unregister_event_duration_listener(listen)
