"""An exception in the user's code leaves weights and state as they were before the step."""

import pytest
import torch
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import torch_sdd as sdd
from tests.integration.problem import (
    assert_same,
    augmented,
    batch,
    mean_logit,
    network,
    outcome,
    snapshot,
)


class Fuse:
    """Raises at its nth use after being set."""

    def __init__(self):
        self.left, self.uses = -1, 0

    def __call__(self, value):
        self.left, self.uses = self.left - 1, self.uses + 1
        if self.left == 0:
            raise KeyboardInterrupt
        return value


def build(setting, fuse):
    model = network()
    first, second = ({"params": list(model[k].parameters())} for k in (0, 2))
    rows = torch.arange(2)
    constraints = {
        "mean": lambda logits: fuse(mean_logit(logits)),
        "rows": sdd.Equality(lambda logits: sdd.Observation(logits[:2], index=rows), size=4),
    }
    base, options = [first, second], {"rho": lambda step: fuse(2.0)}
    if setting == "prox":
        first["prox"] = sdd.prox.Ball(1.0)
        second["prox"] = lambda x, step: fuse(x.clamp(-0.2, 0.2))
    if setting in ("jacobi", "prox", "gauss-seidel"):
        base = torch.optim.Adam(base, lr=0.02)
        options = {"sweep": "gauss-seidel"} if setting == "gauss-seidel" else {}
    elif setting == "lbfgs":
        base = torch.optim.LBFGS(model.parameters(), lr=0.1, max_iter=3)
    elif setting == "minimizer":
        second["minimizer"] = lambda duals, rho: fuse(model[2].weight.mul_(0.9))
        options |= {"lr": 0.05, "sweep": "gauss-seidel"}
    opt = sdd.ConstrainedOptimizer(base, constraints, **options)

    def closure():
        opt.zero_grad()
        total = augmented(model, opt, batch(0))
        total.backward()
        return fuse(total)

    return model, opt, closure


SETTINGS = ["jacobi", "prox", "gauss-seidel", "lbfgs", "line search", "minimizer"]


@pytest.mark.parametrize(
    ("setting", "placeholder"), [*((name, False) for name in SETTINGS), ("prox", True)]
)
def test_an_exception_at_any_call_undoes_the_step(setting, placeholder):
    counter, fuse = Fuse(), Fuse()
    reference, plain, plain_closure = build(setting, counter)
    model, opt, closure = build(setting, fuse)
    if placeholder:
        get_optimizer_state_dict(model, opt)
    for _ in range(3):
        counter.uses = 0
        plain.step(plain_closure)
        assert counter.uses >= 2
        before = snapshot(model, opt)
        for call in range(1, counter.uses + 1):
            fuse.left = call
            with pytest.raises(KeyboardInterrupt):
                opt.step(closure)
            assert snapshot(model, opt) == before
        opt.step(closure)
        assert_same(outcome(model, opt), outcome(reference, plain))


def test_an_exception_while_a_stage_restarts_undoes_the_step():
    def build(fuse):
        w = torch.nn.ParameterList([torch.zeros(2, dtype=torch.float64)])
        schedule = sdd.DoublingPenalty(1.0, steps=1, slack=1e-4)
        base = torch.optim.SGD(w.parameters(), lr=0.01, momentum=0.5)
        opt = sdd.ConstrainedOptimizer(base, {"h": lambda: fuse(w[0].sum() - 1)}, rho=schedule)

        def step():
            opt.zero_grad()
            w[0].square().sum().backward()
            opt.step()

        return w, opt, step

    counter, fuse = Fuse(), Fuse()
    (reference, _, plain_step), (w, opt, step) = build(counter), build(fuse)
    for _ in range(3):
        counter.uses = 0
        plain_step()
        before = snapshot(w, opt)
        for call in range(1, counter.uses + 1):
            fuse.left = call
            with pytest.raises(KeyboardInterrupt):
                step()
            assert snapshot(w, opt) == before
        step()
        assert_same(w[0], reference[0])
