"""What JAX prints when a host callback raises."""

import logging


def log_without_traceback(kind: type[Exception]) -> None:
    """JAX logs "jax.pure_callback failed" and a traceback. For this error, log its message instead.

    It is not dropped, as it is the only sign of a failure in a result that nobody reads.
    """

    def shorten(record: logging.LogRecord) -> bool:
        if record.exc_info and isinstance(error := record.exc_info[1], kind):
            record.msg, record.args, record.exc_info = "%s: %s", (kind.__name__, str(error)), None
        return True

    logging.getLogger("jax._src.callback").addFilter(shorten)
