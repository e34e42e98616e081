"""Keep BLAS to one thread: its rounding must not depend on how many cores a chain is given."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

_controller = ThreadpoolController()
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit may be global, so it is lifted only when the last thread that wants it is done.

    Only the thread that set it may be able to lift it, so whoever starts threads must hold it too.
    """
    global _users
    with _lock:
        _users += 1
        if _users == 1:
            _limit.enter_context(_controller.limit(limits=1, user_api="blas"))
    try:
        with _controller.limit(limits=1, user_api="blas"):  # some BLAS limit each thread apart
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
