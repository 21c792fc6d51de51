"""A progress bar, if one is wanted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(wanted: bool, **settings: Any) -> Iterator[Any]:
    """A tqdm bar with these settings, or None."""
    if not wanted:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm. Install it with `pip install tqdm`.") from None
    with tqdm(**settings) as bar:
        yield bar
