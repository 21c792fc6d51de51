import gc

import pytest
from accelerate.state import AcceleratorState, GradientState


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Trainer collects garbage in every run, which over all that is loaded takes most of it."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def fresh_accelerate():
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
