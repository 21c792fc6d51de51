"""Rates, audits and restoration on two ranks, against one process with all the rows."""

import pytest
import torch
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_sdd as sdd
from tests.integration.problem import MODES, adam, batch, network
from torch_sdd import rates
from torch_sdd._compat.sharding import whole

# An odd number of rows, so that the sampler repeats one.
DATA = TensorDataset(*(torch.cat(x)[:161] for x in zip(*map(batch, range(12)), strict=True)))


def sharded(model):
    fully_shard(model[0])
    return fully_shard(model)


def reading(model):
    def inputs(rows):
        return {"logits": 5 * model(rows[0]).squeeze(1), "targets": rows[1], "groups": rows[2]}

    return inputs


def weights(model):
    return torch.cat([whole(p.detach()).flatten() for p in model.parameters()])


def loader(rank=None):
    sampler = None if rank is None else DistributedSampler(DATA, 2, rank)
    return DataLoader(DATA, 20, sampler=sampler)


@pytest.mark.parametrize("mode", MODES)
def test_ratios_of_sums_are_the_joined_batchs(rank, mode):
    def run(wrap, rows, **options):
        model = network()
        constraints = {"ratio": rates.Precision().ratio(3) >= 0.99, "f1": rates.FScore() >= 0.99}
        opt, inputs = adam(model, constraints, mode, **options), reading(wrap(model))
        given = inputs(DATA[rows])
        opt.augment(0 * given["logits"].sum(), **given).backward()
        grad = model[0].weight.grad.clone()
        opt.step()
        return opt.residuals().violation, grad

    violation, grad = run(DDP, slice(60, None) if rank else slice(60))
    joined, joined_grad = run(torch.nn.Sequential, slice(None), process_group=False)
    assert violation == pytest.approx(joined, abs=1e-9) and min(joined.values()) > 0.1
    if mode == "fixed":
        torch.testing.assert_close(grad, joined_grad, rtol=1e-3, atol=1e-9)


def test_scarce_decisions_get_the_joined_batchs_force(rank):
    def run(wrap, share, **options):
        model = network()
        opt = adam(model, {"floor": rates.Precision() >= 0.99}, total_steps=40, **options)
        inputs = reading(wrap(model))
        for rows in torch.arange(160).view(40, 4):
            given = inputs(DATA[rows[share]])
            del given["groups"]
            opt.zero_grad()
            # With no gradient from the loss, both runs' probes differ in J alone.
            opt.augment(0 * given["logits"].sum(), **given).backward()
            grad = model[0].weight.grad.clone()
            for weight in model.parameters():
                weight.grad.zero_()
            opt.step()
        assert opt.multipliers["floor"] > 0
        return grad / grad.norm()

    own = run(DDP, slice(2 * rank, 2 * rank + 2))
    torch.testing.assert_close(own, run(torch.nn.Sequential, slice(None), process_group=False))


@pytest.mark.parametrize("wrap", [DDP, sharded])
@pytest.mark.parametrize("split", [True, False], ids=["own rows", "same rows"])
def test_an_audit_counts_each_row_once(rank, wrap, split):
    def run(wrap, rank, **options):
        model = network()
        wrapped = wrap(model)
        constraints = {
            "precision": rates.Precision().each(3) >= 0.5,
            "auc": rates.AUC().gap(3) <= 0.05,
            "rows": sdd.ForAll(sdd.Inequality(lambda logits: logits)),
            "spread": sdd.Inequality(lambda logits: logits.var(correction=0)),
            "norm": sdd.Inequality(lambda: model[0].weight.square().sum()),
        }
        opt = adam(model, constraints, **options)
        return opt.audit(reading(wrapped), loader=loader(rank), confidence=0.9)

    found, alone = (
        run(wrap, rank if split else None),
        run(torch.nn.Sequential, None, process_group=False),
    )
    assert [f.value for f in found.values()] == pytest.approx([f.value for f in alone.values()])
    for name in ("precision", "auc"):
        assert found[name].upper == pytest.approx(alone[name].upper)


@pytest.mark.parametrize("wrap", [DDP, sharded])
def test_restoration_ends_where_one_process_would(rank, wrap):
    def run(wrap, rank, **options):
        model = network()
        wrapped = wrap(model)
        constraints = {
            "gap": rates.Mean(lambda logits: logits).gap(3) <= 0.05,
            "recall": rates.Recall() >= 0.7,
            "norm": sdd.Inequality(lambda: model[0].weight.square().sum() - 1.5),
        }
        opt = adam(model, constraints, **options)
        assert opt.restore_feasibility(reading(wrapped), loader=loader(rank), tol=0).steps
        assert opt.audit(reading(wrapped), loader=loader(rank))
        return weights(model)

    alone = run(torch.nn.Sequential, None, process_group=False)
    torch.testing.assert_close(run(wrap, rank), alone, rtol=0, atol=1e-6)


def test_many_equalities_on_sharded_weights(rank):
    model = sharded(network())
    spread = torch.randn(520, 28, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    opt = adam(model, {"h": lambda: spread @ (whole(model[0].weight).flatten() - 0.5)})
    assert opt.restore_feasibility(tol=1e-6)
    assert (whole(model[0].weight) - 0.5).abs().max() < 1e-6


def test_a_bad_batch_on_one_rank_raises_on_both(rank):
    opt = adam(network(), {"c": rates.PositiveRate() <= 0.5})
    logits = torch.tensor([2.0, -2.0, torch.nan if rank else 0.0])
    with pytest.raises(ValueError, match="logits holds NaN"):
        opt.audit(lambda logits: {"logits": logits}, loader=[logits])


@pytest.mark.parametrize("cluster", [None, "person"])
def test_clusters_and_sequences_are_put_together_over_ranks(rank, cluster):
    values = (
        torch.randn(161, 3, generator=torch.Generator().manual_seed(0))
        + torch.arange(161)[:, None] % 2
    )

    def inputs(rows):
        person = {"person": [f"p{k % 53}" for k in rows.tolist()]} if cluster else {}
        return {"v": values[rows], "mask": values[rows] > -1} | person

    def run(rank, **options):
        constraints = {
            "tokens": (rates.Mean(lambda v: v) <= 1).bind(mask="mask"),
            "callable": sdd.Inequality(lambda v: v.mean()),
        }
        sampler = None if rank is None else DistributedSampler(range(161), 2, rank)
        opt, rows = (
            adam(network(), constraints, **options),
            DataLoader(range(161), 20, sampler=sampler),
        )
        return [
            f.upper
            for f in opt.audit(inputs, loader=rows, confidence=0.9, cluster=cluster).values()
        ]

    alone = run(None, process_group=False)
    assert run(rank) == pytest.approx(alone, rel=1e-5) and max(alone) < 1


@pytest.mark.parametrize("wrap", [DDP, sharded])
def test_calibration_ends_at_the_same_weights_on_every_rank(rank, wrap):
    model = network()
    inputs = reading(wrap(model))
    mean = rates.Mean(lambda logits: logits) <= 0
    opt = adam(model, {"mean": mean})
    mean.bound = opt.audit(inputs, loader=loader(rank))["mean"].value - 0.1
    assert opt.restore_feasibility(inputs, loader=loader(rank), tol=0, confidence=0.9).distance
    assert opt.audit(inputs, loader=loader(rank))
    own, first = weights(model), weights(model)
    torch.distributed.broadcast(first, 0)
    assert torch.equal(own, first)
