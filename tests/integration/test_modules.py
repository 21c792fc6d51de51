"""Lazy, pruned and sparse modules, inference mode, and warnings as errors."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils._python_dispatch import TorchDispatchMode

import torch_sdd as sdd
from tests.integration.problem import (
    MODES,
    adam,
    assert_same,
    batch,
    forward,
    network,
    on_batches,
    on_weights,
    outcome,
    snapshot,
    through_a_file,
    train,
)
from torch_sdd._autodiff.motion import sample


def lazy(runs_first, base=torch.optim.AdamW, prox=None):
    torch.manual_seed(0)
    model = nn.Sequential(nn.LazyLinear(7), nn.LazyBatchNorm1d(), nn.LazyLinear(1)).double()
    if runs_first:
        model.eval()(batch(0)[0])
    unused = [] if runs_first else list(nn.LazyLinear(2).parameters())
    groups = [{"params": [*model.train().parameters(), *unused], "prox": prox}]
    return model, sdd.ConstrainedOptimizer(base(groups, lr=0.02), on_batches())


@pytest.mark.parametrize("base", [torch.optim.AdamW, torch.optim.SGD])
@pytest.mark.parametrize("prox", [None, sdd.prox.L1(0.01), sdd.prox.TopK(30)], ids=repr)
def test_lazy_modules_train_like_those_that_have_run(base, prox):
    expected = train(*lazy(True, base, prox), range(4))
    model, opt = lazy(False, base, prox)
    assert "(0 weights" in repr(opt)
    opt.load_state_dict(opt.state_dict())  # As Accelerate's prepare() does.
    assert_same(train(model, opt, range(4)), expected)


def test_a_lazy_model_resumes():
    (model, opt), (resumed, new) = lazy(False), lazy(False)
    train(model, opt, range(3))
    new.load_state_dict(through_a_file(opt.state_dict()))
    resumed.load_state_dict(model.state_dict())
    assert_same(train(resumed, new, range(3, 6)), train(model, opt, range(3, 6)))


def test_a_prox_that_does_not_fit_a_lazy_module_is_refused_once_that_has_run():
    with pytest.raises(ValueError, match=r"group 0.*k exceeds"):
        train(*lazy(False, prox=sdd.prox.TopK(999)), range(1))


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize(
    "change", [lambda layer: prune.l1_unstructured(layer, "weight", 0.5), nn.utils.weight_norm]
)
def test_a_weight_that_forward_computes_needs_augment(change, mode):
    model = network()
    opt = adam(model, on_weights(model), mode)
    train(model, opt, range(3), augment=False)
    change(model[2])
    opt.add_param_group({"params": [p for n, p in model.named_parameters() if n[-2:] in "_g_v"]})
    opt.zero_grad()
    forward(model, batch(3))[0].backward()
    before = snapshot(model, opt)
    with pytest.raises(RuntimeError, match=r"'sum' reads a tensor from an earlier.*opt\.augment"):
        opt.step()
    assert snapshot(model, opt) == before
    opt.zero_grad()
    opt.augment(forward(model, batch(3))[0]).backward()
    opt.step()
    assert opt.residuals().step == 4


@pytest.mark.parametrize("mode", MODES)
def test_inference_mode_is_like_no_grad(mode):
    def run(context):
        model = network()
        opt = adam(model, on_weights(model), mode)
        for step in range(3):
            opt.zero_grad()
            forward(model, batch(step))[0].backward()
            with context():
                opt.step()
                with torch.enable_grad():
                    opt.augment(forward(model, batch(9))[0])
        x = torch.ones(2, requires_grad=True)
        with context():
            assert not opt.audit() and opt.restore_feasibility(tol=1e-6)
            assert sdd.solve(lambda: x.square().sum(), [x], {"sum": lambda: x.sum() - 1}).converged
        opt.step()
        return outcome(model, opt)

    assert_same(run(torch.inference_mode), run(torch.no_grad))


def test_inputs_from_inference_mode_are_named_as_a_cause():
    model = network()
    with torch.inference_mode():
        _, inputs = forward(model, batch(0))
    with pytest.raises(ValueError, match=r"no gradient path.*inference_mode"):
        adam(model).augment(forward(model, batch(0))[0], **inputs)


class OwnStep(torch.optim.SparseAdam):
    def step(self):
        return super().step()


class Largest(TorchDispatchMode):
    """The most elements that any operation has read whole, or made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        whole = [result, *(torch.utils._pytree.tree_leaves(args) * ("norm" in str(function)))]
        for tensor in whole * (not function.is_view and not function._schema.is_mutable):
            if isinstance(tensor, torch.Tensor) and not tensor.is_sparse:
                self.size = max(self.size, tensor.numel())
        return result


@pytest.mark.filterwarnings("ignore:Sparse invariant")
@pytest.mark.parametrize(
    "base", [torch.optim.SparseAdam, torch.optim.Adagrad, torch.optim.SGD, OwnStep]
)
def test_nothing_is_as_large_as_a_sparse_embedding(base):
    torch.manual_seed(0)
    table = nn.Embedding(40_000, 8, sparse=True)
    given = base(table.parameters(), lr=0.01)
    table(torch.arange(4)).sum().backward()
    given.step()  # Its own state is that large.
    opt = sdd.ConstrainedOptimizer(given, {"mean": lambda found: found.mean() - 1})
    with Largest() as largest:
        for _ in range(6):
            found = table(torch.randint(40_000, (32,)))
            opt.zero_grad()
            opt.augment(found.square().mean(), found=found).backward()
            opt.step()
    assert largest.size < table.weight.numel() / 4 and opt.multipliers["mean"] < 0


@pytest.mark.filterwarnings("ignore:Sparse invariant")
@pytest.mark.parametrize("sparse_dim", [1, 2, 3])
@pytest.mark.parametrize("share", [0, 0.1, 1])
def test_a_sparse_gradient_is_sampled_like_a_dense_one(sparse_dim, share):
    torch.manual_seed(0)
    dense = torch.randn(30, 4, 5) * (torch.rand(30, 1, 1) < share)
    assert torch.equal(sample(dense.to_sparse(sparse_dim), 90), sample(dense, 90))


@pytest.fixture
def every_warning():
    """torch gives many of its warnings only once in a process."""
    torch.set_warn_always(True)
    yield
    torch.set_warn_always(False)


@pytest.mark.filterwarnings("error")
def test_no_call_warns(every_warning, tmp_path):
    for options in ({}, {"rho": 1.0}, {"total_steps": 999}):
        for base in (torch.optim.AdamW, torch.optim.SGD):
            model = network(dtype=torch.float32)
            groups = [{"params": model.parameters(), "prox": sdd.prox.L1(1e-3)}]
            parity = {"parity": sdd.fairness.DemographicParity(3, 0.5)}
            opt = sdd.ConstrainedOptimizer(base(groups, lr=0.02), parity, **options)
            with sdd.TensorBoardLogger(opt, tmp_path):
                train(model, opt, range(3))
            opt.load_state_dict(through_a_file(opt.state_dict()))
            repr(copy.deepcopy(opt)), repr(opt.residuals()), opt.metrics(), opt.duals

    def inputs(step):
        return forward(model, batch(step, torch.float32))[1]

    through_a_file(opt.augment(model[0].weight.sum(), **inputs(0)))
    opt.evaluate(**inputs(0))
    assert opt.restore_feasibility(inputs, loader=range(4), tol=0)
    report = opt.audit(inputs, loader=range(4), confidence=0.9)
    str(report), report.table()
    x = torch.ones(2, requires_grad=True)
    assert sdd.solve(lambda: x.square().sum(), [x], {"sum": lambda: x.sum() - 1}).converged
