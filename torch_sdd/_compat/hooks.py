"""Hooks on every module, by which the package finds those that the user's code runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def own_global_hooks() -> Iterator[None]:
    """A compiled module warns that such a hook fires twice for it, which ours allow for."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Using `torch\.compile\(module\)` when there are global")
        yield
