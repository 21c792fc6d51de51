"""Training loops that several test files share."""

import torch

import torch_sdd as sdd


def leaf(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def adam(params, constraints, lr=0.05, **options):
    return sdd.ConstrainedOptimizer(torch.optim.Adam(params, lr=lr), constraints, **options)


def decay(opt, objective, steps=800, inputs=None):
    """Train with cosine decay: in an unchanged loop, or through `augment` if there are inputs."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.zero_grad()
        loss = objective()
        (loss if inputs is None else opt.augment(loss, **inputs())).backward()
        opt.step()
        schedule.step()


def snapshot(opt):
    """The weights and all state, in a form that compares with ==."""
    checkpoint = opt.state_dict()
    state = {k: {n: v.tolist() for n, v in s.items()} for k, s in checkpoint["state"].items()}
    weights = [p.tolist() for group in opt.param_groups for p in group["params"]]
    return weights, state, checkpoint["param_groups"]
