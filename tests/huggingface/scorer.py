"""A linear classifier whose runs take milliseconds, and can be made to end off their bound."""

import torch
import torch.nn.functional as F
import transformers
from fairlearn.metrics import demographic_parity_difference
from torch import nn

from tests.huggingface.tiny import arguments, gap
from torch_sdd.huggingface import ConstrainedTrainer


class Scorer(nn.Module):
    """Its weight on the site sets the gap, which is about 0.4 where it begins."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([2.0, -0.1, 0.0]))

    def forward(self, x, labels):
        logits = F.dropout(x, 0.1, self.training) @ self.weight
        return {"loss": F.binary_cross_entropy_with_logits(logits, labels), "logits": logits}


def people(count=400):
    """The features are a hint of the label, the site, and 1. The labels' own gap is 0.6."""
    generator = torch.Generator().manual_seed(0)
    site = torch.arange(count) % 2
    labels = (torch.rand(count, generator=generator) < 0.2 + 0.6 * site).float()
    hint = 2 * labels - 1 + torch.randn(count, generator=generator)
    x = torch.stack([hint, 2.0 * site - 1, torch.ones(count)], 1)
    return [{"x": x[k], "labels": labels[k].item(), "site": "AB"[k % 2]} for k in range(count)]


def decisions(model, rows):
    return torch.stack([row["x"] for row in rows]) @ model.weight.detach() > 0


def true_gap(model, rows):
    found, sites = decisions(model, rows).numpy(), [row["site"] for row in rows]
    return demographic_parity_difference(found, found, sensitive_features=sites)


class Jolt(transformers.TrainerCallback):
    """At the end of a step, it sets the weight on the site."""

    def __init__(self, step, weight):
        self.step, self.weight = step, weight

    def on_optimizer_step(self, args, state, control, model, **_):
        if state.global_step + 1 == self.step:
            model.weight.data[1] = self.weight


OUTSIDE, INSIDE = 0.5, -1.2  # Weights on the site for gaps of about 0.55 and 0.15.


def jolted(folder, weight, rows=None, settings=None, callbacks=(), **options):
    """A trainer for 8 steps under a gap of 0.3, of which the last ends with `weight`."""
    settings = {"max_steps": 8, "per_device_train_batch_size": 100} | (settings or {})
    return ConstrainedTrainer(
        Scorer(),
        arguments(folder, per_device_eval_batch_size=400, **settings),
        train_dataset=people() if rows is None else rows,
        callbacks=[Jolt(settings["max_steps"], weight), *callbacks],
        **{"constraints": gap(0.3)} | options,
    )
