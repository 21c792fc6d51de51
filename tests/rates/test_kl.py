import math
import pickle

import pytest
import torch
from scipy.special import softmax
from scipy.stats import entropy
from torch.distributions import Bernoulli, Categorical, kl_divergence

from tests.loops import adam, decay
from tests.memory import peak_memory
from torch_sdd import rates
from torch_sdd.rates import _divergence


def pair(*shape, dtype=torch.float64):
    logits, reference = 2 * torch.randn(2, *shape, generator=torch.Generator().manual_seed(0))
    return logits.to(dtype).requires_grad_(), reference.to(dtype)


def value_and_gradient(leaf, **inputs):
    """With a bound of 0 and a ρ of 1, the gradient of K is KL times that of KL."""
    opt = adam([leaf], {"kl": rates.KL() <= 0}, rho=1.0, dual="penalty")
    value = opt.evaluate(**inputs)["kl"]
    (gradient,) = torch.autograd.grad(opt.augment(torch.zeros(()), **inputs), leaf)
    return value, gradient / value


@pytest.mark.parametrize("piece", [1, 25, 100, 1 << 18])
@pytest.mark.parametrize("shape", [(9, 2), (7, 11), (3, 6, 11), (2, 3, 4, 5)])
def test_it_is_scipys_with_torchs_gradient(shape, piece, monkeypatch):
    monkeypatch.setattr(_divergence, "_PIECE_ON_CPU", piece)
    leaf, reference = pair(*shape)
    logits, reference = leaf[..., :-1, :], reference[..., :-1, :]
    value, gradient = value_and_gradient(leaf, logits=logits, reference=reference)
    p, q = (softmax(x.detach().numpy(), -1) for x in (logits, reference))
    assert value.item() == pytest.approx(entropy(p, q, axis=-1).mean(), rel=1e-12)
    plain = kl_divergence(Categorical(logits=logits), Categorical(logits=reference)).mean()
    torch.testing.assert_close(gradient, torch.autograd.grad(plain, leaf)[0])


@pytest.mark.parametrize("shape", [(9,), (9, 1), (3, 4, 1)])
def test_one_logit_is_a_yes_or_no(shape):
    logits, reference = pair(*shape)
    value, _ = value_and_gradient(logits, logits=logits, reference=reference.numpy())
    expected = kl_divergence(Bernoulli(logits=logits), Bernoulli(logits=reference)).mean()
    torch.testing.assert_close(value, expected)


@pytest.mark.parametrize("marker", ["mask", "targets"])
def test_padding_and_banned_tokens_do_no_harm(marker):
    leaf, reference = pair(3, 5, 7)
    kept = torch.arange(5) < torch.tensor([[5], [2], [3]])
    expected = value_and_gradient(leaf, logits=leaf[kept][:, 1:], reference=reference[kept][:, 1:])
    spoilt = torch.zeros_like(leaf)
    spoilt[..., 0], spoilt[~kept] = -math.inf, math.nan
    marks = {"mask": kept.long(), "targets": torch.where(kept, 1, -100)}
    found = value_and_gradient(
        leaf, logits=leaf + spoilt, reference=reference + spoilt, **{marker: marks[marker]}
    )
    torch.testing.assert_close(found, expected)


def test_half_precision_is_summed_in_float32():
    logits, reference = pair(4, 5000, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        value, gradient = value_and_gradient(logits, logits=logits, reference=reference)
    precise = value_and_gradient(logits, logits=logits.double(), reference=reference.double())
    assert value.item() == pytest.approx(precise[0].item(), rel=1e-5)
    torch.testing.assert_close(gradient, precise[1], rtol=0.02, atol=1e-6)


def test_a_budget_ends_at_the_known_solution_in_each_group():
    # The most reward within a KL of the uniform is softmax(reward / λ).
    reward, logits = torch.tensor([0.0, 1, 2, 4]), torch.zeros(2, 4, requires_grad=True)
    budget = pickle.loads(pickle.dumps(rates.KL().each(["a", "b"]) <= 0.1))
    opt = adam([logits], {"kl": budget})
    inputs = {"logits": logits, "reference": torch.zeros(2, 4), "groups": ["a", "b"]}
    decay(opt, lambda: -(logits.softmax(1) @ reward).sum(), 400, lambda: inputs)
    assert opt.evaluate(**inputs)["kl"].abs().max() < 1e-3
    best = (reward / opt.multipliers["kl"][:, None]).softmax(1)
    torch.testing.assert_close(logits.softmax(1), best, atol=5e-3, rtol=0)


def test_a_step_makes_little_but_the_gradient():
    logits, reference = pair(4, 32, 50_000, dtype=torch.float32)
    opt = adam([logits], {"kl": rates.KL() <= 0.1}, rho=1.0)
    with peak_memory() as peak:
        opt.augment(torch.zeros(()), logits=logits, reference=reference).backward()
    assert logits.nbytes <= peak.bytes < 1.25 * logits.nbytes


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (torch.zeros(3, 5, 8), r"'kl': reference has shape \(3, 5, 8\).*same vocabulary"),
        (torch.zeros(3, 4, 7), "shift both"),
        (torch.nn.Sequential(), "reference must be a tensor of logits, got Sequential"),
        ({"logits": torch.zeros(3, 5, 7)}, "reference must be a tensor of logits, got dict"),
    ],
)
def test_a_reference_that_does_not_fit_is_refused(reference, message):
    logits, _ = pair(3, 5, 7)
    with pytest.raises(ValueError, match=message):
        value_and_gradient(logits, logits=logits, reference=reference)
