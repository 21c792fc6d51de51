"""The most memory that torch's tensors take while some code runs."""

from contextlib import contextmanager
from itertools import accumulate
from types import SimpleNamespace

from torch.profiler import ProfilerActivity, profile


@contextmanager
def peak_memory():
    """Afterwards, `bytes` is the peak over what there was. It includes kernels' own buffers."""
    peak = SimpleNamespace(bytes=None)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        yield peak
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    peak.bytes = max(accumulate(event.nbytes() for event in events))
