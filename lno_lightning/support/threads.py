"""NumPy's and SciPy's threads spin while they wait, and so fight torch's for the cores."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """For work that alternates between the two, in calls of a moderate size."""
    with _pools().limit(limits=1 if wanted else None):
        yield
