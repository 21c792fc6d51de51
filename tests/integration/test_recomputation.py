"""torch.compile and activation checkpointing, both of which rebuild the backward pass."""

import shutil
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.integration.problem import (
    MODES,
    adam,
    assert_same,
    augmented,
    batch,
    network,
    on_batches,
    on_weights,
    outcome,
    through_a_file,
    train,
)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def eager(mode, steps):
    model = network()
    return train(model, adam(model, mode=mode), range(steps))


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_model_trains_and_resumes_like_an_eager_one(backend):
    if backend == "inductor" and not any(map(shutil.which, ("g++", "clang++"))):
        pytest.skip("Inductor needs a C++ compiler.")
    model = network()
    opt = adam(model)
    train(torch.compile(model, backend=backend), opt, range(5))
    saved = through_a_file([model.state_dict(), opt.state_dict()])

    # The resumed run compiles its backward at step 5, and first probes at step 8.
    torch.compiler.reset()
    model = network(seed=1)
    opt = adam(model)
    model.load_state_dict(saved[0])
    opt.load_state_dict(saved[1])
    result = train(torch.compile(model, backend=backend), opt, range(5, 10))
    assert_same(result, eager("automatic", 10), 1e-9)


@pytest.mark.parametrize("mode", MODES)
def test_a_compiled_training_step_equals_an_eager_one_and_stops_recompiling(mode):
    model = network()
    opt = adam(model, mode=mode)

    @torch.compile(backend="aot_eager")
    def step(data):
        opt.zero_grad()
        augmented(model, opt, data).backward()
        opt.step()

    for k in range(10):
        with torch.compiler.set_stance("fail_on_recompile" if k > 2 else "default"):
            step(batch(k))
    assert_same(outcome(model, opt), eager(mode, 10), 1e-9)


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_model_compiled_to_overwrite_its_activations_trains_like_an_eager_one(backend):
    if backend == "inductor" and not any(map(shutil.which, ("g++", "clang++"))):
        pytest.skip("Inductor needs a C++ compiler.")

    def run(wrap):
        model = nn.Sequential(network(), nn.Tanh(), nn.Linear(1, 1, dtype=torch.float64))
        wrapped = wrap(model)
        wrapped(batch(0)[0]).sum().backward()
        return train(wrapped, adam(model), range(6))

    assert_same(run(partial(torch.compile, backend=backend)), run(lambda model: model), 1e-9)
    assert torch._functorch.config.donated_buffer


class Checkpointed(nn.Module):
    def __init__(self, reentrant):
        super().__init__()
        self.net, self.reentrant = network(), reentrant
        # The optimizer gets neither of these.
        self.outside, self.inside = (
            torch.ones(4, dtype=torch.float64).requires_grad_() for _ in "ab"
        )

    def forward(self, x):
        if self.reentrant is None:
            return self.body(x * self.outside)
        return checkpoint(self.body, x * self.outside, use_reentrant=self.reentrant)

    def body(self, x):
        return self.net(x * self.inside)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_no_gradient(reentrant, mode):
    def run(model):
        opt = adam(model, on_batches() | on_weights(model.net), mode)
        for step in range(6):
            model.zero_grad()
            for k in range(2):
                augmented(model, opt, batch(2 * step + k)).backward()
            opt.step()
        return outcome(model, opt), model.outside.grad, model.inside.grad

    assert_same(run(Checkpointed(reentrant)), run(Checkpointed(None)), 1e-10)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("compiles", [False, True], ids=["eager", "compiled"])
@pytest.mark.filterwarnings("error:Using `torch.compile")
def test_a_probe_that_recomputes_leaves_the_running_statistics_alone(reentrant, compiles):
    def statistics(mode):
        model = nn.Sequential(network(), nn.BatchNorm1d(1, dtype=torch.float64))
        first = torch.compile(model[0], backend="aot_eager") if compiles else model[0]

        def run(x):
            return checkpoint(
                lambda x: model[1](first(x)), x.requires_grad_(), use_reentrant=reentrant
            )

        augmented(run, adam(model, mode=mode), batch(0)).backward()
        return model[1].state_dict()

    found = statistics("automatic")
    assert found["num_batches_tracked"] == 2  # The forward pass, and the user's backward pass.
    assert_same(found, statistics("fixed"))
