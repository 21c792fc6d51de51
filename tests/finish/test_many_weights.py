"""Restoration of a large model: what it holds, which weights it moves, and under autocast."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

import torch_sdd as sdd
from tests.finish.test_restore_over_a_loader import data, setup
from tests.loops import adam
from tests.memory import peak_memory
from torch_sdd import fairness, rates
from torch_sdd._finish.restore import linearise

pytestmark = pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")


def network(width):
    """Nearly all its weights are in one tensor, whose gradient is one more copy of them."""
    torch.manual_seed(0)
    layers = [nn.Linear(5, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
    model = nn.Sequential(*layers, nn.Linear(width, 1))
    with torch.no_grad():
        model[-1].weight.mul_(30)
    return model


def weights(model):
    return parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize(
    ("groups", "mode"),
    [(2, "loader"), (5, "loader"), (2, "one batch"), (2, "confidence")],
)
def test_one_rate_holds_under_six_copies_of_the_weights(groups, mode):
    model, (x, *_) = network(1000), data(32 if mode == "one batch" else 128)
    mean = rates.Mean(lambda logits: logits).each(groups) <= 99
    opt = adam(model.parameters(), {"mean": mean}, lr=1e-5)

    def inputs(rows=x):
        return {"logits": model(rows), "groups": torch.arange(len(rows)) % groups}

    opt.augment(model(x).square().mean(), **inputs()).backward()
    opt.step()
    mean.bound = -4
    options = {} if mode == "one batch" else {"loader": x.split(64)}
    if mode == "confidence":
        options |= {"confidence": 0.5, "training": data(128, seed=1)[0].split(64)}
    with peak_memory() as peak:
        assert opt.restore_feasibility(inputs, tol=0, **options).steps
    assert model(x).mean() <= -4
    assert 2 < peak.bytes / weights(model).nbytes < 6


@pytest.mark.parametrize("has_loader", [True, False])
@pytest.mark.parametrize("rows", [1, 2, 9])
def test_linear_equalities_land_on_the_nearest_point(rows, has_loader):
    generator = torch.Generator().manual_seed(0)
    a = torch.rand(rows, 70_000, generator=generator, dtype=torch.float64)
    a *= torch.logspace(-3, 1, rows)[:, None]
    parts = [torch.zeros(n, dtype=a.dtype, requires_grad=True) for n in (3, 69_000, 997)]
    opt = adam(parts, {"h": lambda: a @ torch.cat(parts) - a[:, 0]})
    assert opt.restore_feasibility(
        tol=1e-9, loader=[0] if has_loader else None, inputs=lambda *_: {}
    )
    nearest = a.T @ torch.linalg.solve(a @ a.T, a[:, 0])
    assert (torch.cat(parts) - nearest).norm() < 1e-3 * nearest.norm()


@pytest.mark.parametrize(
    "constraint",
    [
        rates.Precision() >= 0.95,
        fairness.DemographicParity(2, 0.05),
        fairness.EqualizedOdds(2, 0.05),
    ],
    ids=repr,
)
def test_the_row_space_ends_where_the_whole_space_does(constraint, monkeypatch):
    ends = []
    for many in (1 << 30, 0):
        monkeypatch.setattr(linearise, "_MANY_WEIGHTS", many)
        model, opt, inputs, loader = setup({"c": constraint}, size=1000)
        done = opt.restore_feasibility(inputs, loader=loader, tol=0)
        ends.append(weights(model))
    assert done and (ends[0] - ends[1]).norm() < 0.02 * done.distance


def test_a_penaltys_zeros_stay_among_many_weights():
    w = (torch.arange(70_000.0) % 2).requires_grad_()
    groups = [{"params": [w], "prox": sdd.prox.L1(0.1)}]
    assert adam(groups, {"h": lambda: w.view(4, -1).mean(1) - 1}).restore_feasibility(tol=1e-3)
    assert not w[::2].any() and (w[1::2] - 2).abs().max() < 0.01


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize(
    "head", [lambda m: m[-1], lambda m: m[-1].parameters(), lambda m: [m[-1].weight, m[-1]]]
)
def test_params_alone_move_and_the_rest_builds_no_graph(head, confidence):
    model, (x, _, groups), graphs = network(8), data(2000), []
    opt = adam(model.parameters(), {"gap": rates.PositiveRate().gap(2) <= 0.4})
    model[:-1][-1].register_forward_hook(lambda _, __, out: graphs.append(out.requires_grad))
    body = weights(model[:-1])

    def inputs():
        return {"logits": model(x) + 20 * x[:, :1], "groups": groups}

    assert opt.restore_feasibility(
        inputs, tol=0, confidence=confidence, params=head(model)
    ).distance
    assert torch.equal(weights(model[:-1]), body) and not any(graphs)
    assert opt.audit(inputs) and all(p.requires_grad for p in model.parameters())


@pytest.mark.parametrize(
    ("choose", "error", "message"),
    [
        (lambda m: [], ValueError, "params holds no weight that trains"),
        (lambda m: nn.Linear(2, 2), ValueError, "2 of the 2 tensors in params are not in this"),
        (lambda m: "classifier", TypeError, "params must be a module.*'classifier'"),
        (lambda m: m[0], ValueError, "a part of block0, whose prox"),
    ],
)
def test_params_that_cannot_move_are_refused(choose, error, message):
    model = network(2)
    groups = [{"params": model.parameters(), "prox": sdd.prox.Ball(99.0, dim=None)}]
    opt = adam(groups, {"h": lambda: model[0].bias - 1})
    with pytest.raises(error, match=message):
        opt.restore_feasibility(tol=0.1, params=choose(model))
    assert all(p.requires_grad for p in model.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("mode", ["one batch", "loader", "confidence"])
def test_inside_autocast_it_lands_in_that_precision(mode, dtype):
    model, (x, *_), seen = network(8), data(600), set()
    model[-1].bias.data -= model(x).median()
    opt = adam(model.parameters(), {"rate": rates.PositiveRate() <= 0.3})

    def inputs(rows=x):
        logits = model(rows)
        seen.add(logits.dtype)
        return {"logits": logits}

    options = {} if mode == "one batch" else {"loader": x.split(300)}
    with torch.autocast("cpu", dtype):
        model(x)  # It fills the cache of cast weights.
        confidence = 0.9 if mode == "confidence" else None
        assert opt.restore_feasibility(inputs, tol=0.01, confidence=confidence, **options).steps
        assert opt.audit(inputs, **options)["rate"].value <= 0.01
        after = model(x)
    with torch.autocast("cpu", dtype):
        assert torch.equal(model(x), after)
    after.sum().backward()
    assert seen == {dtype} and model[0].weight.grad.any()
