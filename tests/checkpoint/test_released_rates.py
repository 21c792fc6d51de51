"""A pickled optimizer of format 3, with the rates and bounds that came with that format.

`write` recorded data/rates_v3.pt. Never record it again.
"""

from pathlib import Path

import torch

from tests.loops import adam, decay
from torch_sdd import rates

FILE = Path(__file__).parents[1] / "data" / "rates_v3.pt"
LOGITS = torch.linspace(-3, 2, 24).view(8, 3).cos() * 3
TARGETS = torch.arange(24).view(8, 3) % 5 < 2


def inputs(w):
    return {"logits": LOGITS + w, "targets": TARGETS, "classes": torch.arange(8) % 3}


def write():
    w, t = torch.zeros(3, requires_grad=True), torch.full((2,), 0.9, requires_grad=True)
    constraints = {
        "precision": rates.Precision(num_labels=3) >= [0.9, 0.8, 0.7],
        "auc": rates.AUC(num_classes=3).bind(targets="classes") >= t[1],
        "load": rates.PositiveRate(num_classes=3, top_k=2) <= 0.7,
    }
    opt = adam([w, t], constraints, total_steps=60)
    decay(opt, lambda: w.square().sum(), 30, lambda: inputs(w))
    saved = {"opt": opt, "multipliers": opt.multipliers, "values": opt.evaluate(**inputs(w))}
    torch.save(saved, FILE)


def test_it_opens_whole_and_trains_on():
    saved = torch.load(FILE, weights_only=False)
    opt = saved["opt"]
    w, t = opt.param_groups[0]["params"]
    assert all(multiplier.any() for multiplier in saved["multipliers"].values())
    torch.testing.assert_close(opt.multipliers, saved["multipliers"], rtol=0, atol=0)
    torch.testing.assert_close(opt.evaluate(**inputs(w)), saved["values"])
    opt.zero_grad()
    opt.augment(w.square().sum(), **inputs(w)).backward()
    opt.step()
    assert t.grad[0] == 0 < t.grad[1] and opt.residuals().step == 31
