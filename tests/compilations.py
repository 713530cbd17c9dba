import contextlib

import jax.monitoring


@contextlib.contextmanager
def compilations():
    """The names of the programs that any thread lowers within the block."""
    names = []

    def listen(event, duration, fun_name=None, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
