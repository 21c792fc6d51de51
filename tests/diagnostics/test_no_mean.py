"""The warning for a callable whose value on a batch is not a mean over its rows."""

import warnings

import pytest
import torch
import torch.nn.functional as F

import torch_sdd as sdd
from tests.loops import adam, decay
from torch_sdd import rates


def warned(constraint, size=20, is_full_batch=False, **options):
    torch.manual_seed(0)
    model = torch.nn.Linear(3, 20)
    constraint = constraint(model) if options.pop("takes_model", False) else constraint
    opt, x = adam(model.parameters(), {"c": constraint}, lr=1e-3, **options), torch.randn(size, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(20):
            x = x if is_full_batch else torch.randn(size, 3)
            outputs = model(x)
            given = {"x": x, "outputs": outputs, "losses": outputs[:, 0].exp()}
            opt.zero_grad()
            own = {name: given[name] for name in given if name in constraint._names}
            opt.augment(outputs.mean(), **own).backward()
            opt.step()
    return [str(w.message) for w in caught if "is not a mean" in str(w.message)]


RANKED = [
    lambda losses: losses.topk(max(len(losses) // 20, 1)).values.mean() - 2.5,
    lambda losses: losses.sort().values[-2:].mean(),
    lambda losses: losses.quantile(0.95),
    lambda losses: losses.median(),
    lambda losses: losses[losses > 0.1].max(),
    lambda outputs: outputs.amax(0).mean(),
    lambda losses: losses.logsumexp(-1),
]
CURVED = [
    lambda losses: losses.std(),
    lambda losses: losses.square().mean().sqrt(),
    lambda losses: (losses[::2].mean() - losses[1::2].mean()).abs(),
    lambda outputs: outputs[:, 0].exp().sum() / outputs[:, 1].exp().sum(),
]
MEANS = [
    lambda losses: losses.mean() - 1,
    lambda losses: 1 + (losses - 1).relu().mean() / 0.05,
    lambda losses: losses[::2].mean() - losses[1::2].sum() / 10,
    lambda losses: losses.var(),
    lambda losses: losses.norm() ** 2 / len(losses),
    lambda losses: torch.stack([loss.abs() for loss in losses]).mean(),
    lambda outputs: outputs.max(-1).values.mean(),
    lambda outputs: outputs.topk(2).values.norm(dim=1).mean(),
    lambda outputs: outputs.mean(1).abs().mean(),
    lambda outputs: torch.stack([outputs[:, 0], outputs[:, 1]]).amax(0).mean(),
    lambda outputs: F.mse_loss(outputs, torch.ones_like(outputs)) - 1,
]


@pytest.mark.parametrize("h", RANKED + CURVED)
def test_it_is_given_once_with_the_form_that_is_a_mean(h):
    (message,) = warned(sdd.Inequality(h))
    assert "t + relu(x - t).mean() / a" in message
    assert not warned(sdd.Inequality(h), is_full_batch=True)
    assert bool(warned(sdd.Inequality(h), size=256, rho=1.0)) == (h in RANKED)


@pytest.mark.parametrize("h", MEANS)
def test_a_mean_gets_none(h):
    assert not warned(sdd.Inequality(h))


def test_a_callable_may_run_the_model_and_read_its_weights():
    assert warned(lambda model: sdd.Inequality(lambda x: model(x).max()), takes_model=True)

    def on_weights(model):
        return sdd.Inequality(lambda x: model(x).mean() + model.weight.abs().max())

    assert not warned(on_weights, takes_model=True)


def test_a_rates_own_function_is_looked_at_too():
    assert warned(rates.Mean(lambda losses: losses.topk(2).values) <= 1)
    assert not warned(rates.Mean(lambda losses: losses.abs()) <= 1)


@pytest.mark.parametrize(
    "other",
    [torch.eye(3).to_sparse(), torch.ones(4, 3).T, torch.ones(0, 2), torch.ones(5), {"a": 1}],
)
def test_other_inputs_are_no_obstacle(other):
    w = torch.ones(3, requires_grad=True)
    opt = adam([w], {"c": sdd.Inequality(lambda other, z: z.max())})
    with pytest.warns(sdd.ConstraintWarning, match="is not a mean"):
        decay(opt, w.sum, 20, lambda: {"other": other, "z": (w[:, None] * torch.randn(3, 30)).T})


def test_the_callable_is_called_no_more_often():
    calls = []
    assert warned(sdd.Inequality(lambda losses: calls.append(1) or losses.max()))
    assert len(calls) == 20
