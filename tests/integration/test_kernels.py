"""Backward passes that were written to run once, and half precision, under automatic mode."""

import gc
import itertools
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_sdd as sdd
from tests.integration.problem import adam, assert_same, augmented, batch, outcome


class Overwrites(torch.autograd.Function):
    """silu(a) · b, whose gradients take the place of a and b, unknown to autograd."""

    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return F.silu(a) * b

    @staticmethod
    def backward(ctx, grad):
        return overwrite(grad, *(x.data for x in ctx.saved_tensors))


class Forgets(torch.autograd.Function):
    @staticmethod
    def forward(ctx, a, b):
        ctx.kept = [a.clone(), b.clone()]
        return F.silu(a) * b

    @staticmethod
    def backward(ctx, grad):
        b, a = ctx.kept.pop(), ctx.kept.pop()
        del ctx.kept
        return overwrite(grad, a, b)


class Hoards(torch.autograd.Function):
    """Keeps its activations where nobody can copy them."""

    @staticmethod
    def forward(ctx, a, b):
        ctx.finish = partial(overwrite, a=a.clone(), b=b.clone())
        return F.silu(a) * b

    @staticmethod
    def backward(ctx, grad):
        return ctx.finish(grad)


def overwrite(grad, a, b):
    gate = a.sigmoid()
    left, right = grad * b * gate * (1 + a * (1 - gate)), grad * a * gate
    return a.copy_(left), b.copy_(right)


@torch.library.custom_op("torch_sdd_tests::gate", mutates_args=())
def operator(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return F.silu(a) * b


@torch.library.custom_op("torch_sdd_tests::gate_backward", mutates_args=("a", "b"))
def operator_backward(grad: torch.Tensor, a: torch.Tensor, b: torch.Tensor) -> None:
    overwrite(grad, a, b)


def through_operator(ctx, grad):
    a, b = (x.data for x in ctx.saved_tensors)
    operator_backward(grad, a, b)
    return a, b


operator.register_fake(lambda a, b: torch.empty_like(a))
operator.register_autograd(
    through_operator, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs)
)


class Recomputes(torch.autograd.Function):
    @staticmethod
    def forward(ctx, body, x):
        ctx.body = body
        ctx.save_for_backward(x)
        return body(x)

    @staticmethod
    def backward(ctx, grad):
        x = ctx.saved_tensors[0].detach().requires_grad_()
        with torch.enable_grad():
            ctx.body(x).backward(grad)
        return None, x.grad


def swiglu(a, b):
    return F.silu(a) * b


def selective(body, x):
    contexts = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    return checkpoint(body, x, use_reentrant=False, context_fn=contexts)


def offloaded_by_trl(body, x):
    from trl.models.activation_offloading import OffloadActivations

    with patch("torch.accelerator.current_accelerator", return_value=x.device):
        offloading = OffloadActivations(False, use_streams=False, min_offload_size=1)
    with offloading:
        return body(x)


def offloaded_by_hand(body, x):
    store, keys = {}, itertools.count()

    def pack(tensor):
        store[key := next(keys)] = tensor.detach()
        return key

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda key: store.pop(key)):
        return body(x)


def offloaded_to_files(folder, body, x):
    def pack(tensor):
        torch.save(tensor.detach().clone(), path := folder / str(len(list(folder.iterdir()))))
        return path

    def unpack(path):
        tensor = torch.load(path, weights_only=True)
        path.unlink()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
        return body(x)


class Gated(nn.Module):
    def __init__(self, gate=swiglu, run=lambda body, x: body(x), dtype=torch.float64):
        super().__init__()
        torch.manual_seed(0)
        self.left, self.right, self.out = nn.Linear(4, 8), nn.Linear(4, 8), nn.Linear(8, 1)
        self.to(dtype)
        self.gate, self.run = gate, run
        self.others = torch.ones(4, dtype=dtype, requires_grad=True)  # Another optimizer's.

    def forward(self, x):
        return self.run(self.body, x.clone().requires_grad_())

    def body(self, x):
        x = x * self.others
        return self.out(self.gate(self.left(x), self.right(x)))


def trained(model, wrap=lambda model: model, constraints=None):
    opt, wrapped, grads = adam(model, constraints), wrap(model), []
    for step in range(5):
        opt.zero_grad()
        augmented(wrapped, opt, batch(step, model.others.dtype)).backward()
        grads.append([p.grad.clone() for p in model.parameters()])
        opt.step()
    return outcome(model, opt), grads, model.others.grad


@pytest.mark.parametrize(
    "options",
    [
        {"gate": Overwrites.apply},
        {"gate": Forgets.apply},
        {"gate": operator},
        {"gate": torch.compile(operator, backend="aot_eager")},
        {"run": offloaded_by_trl},
        {"run": offloaded_by_hand},
        {"run": Recomputes.apply},
        {"run": selective},
        {"gate": Overwrites.apply, "run": Recomputes.apply},
        {"gate": Overwrites.apply, "run": partial(checkpoint, use_reentrant=False)},
    ],
    ids=[
        *("overwrites", "forgets", "custom_op", "compiled custom_op", "TRL", "own offloading"),
        *("reentrant", "selective", "nested", "checkpointed"),
    ],
)
def test_probes_change_no_gradient(options):
    assert_same(trained(Gated(**options)), trained(Gated()), 1e-9)


def gradients_with_and_without_liger():
    from liger_kernel.ops.swiglu import LigerSiLUMulFunction

    gates = LigerSiLUMulFunction.apply, swiglu
    assert_same(*(trained(Gated(gate, dtype=torch.float32))[1] for gate in gates), 1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux.")
def test_ligers_own_kernel():
    # Triton runs on the CPU only if it is told so before its first import.
    code = "import tests.integration.test_kernels as own; own.gradients_with_and_without_liger()"
    settings = {"env": os.environ | {"TRITON_INTERPRET": "1"}, "cwd": Path(__file__).parents[2]}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **settings)
    assert run.returncode == 0, run.stderr


def test_a_backward_that_cannot_be_repeated_is_refused():
    model = Gated(Hoards.apply)
    with pytest.raises(RuntimeError, match=r"Hoards gives another gradient.*give rho"):
        trained(model)
    assert all(p.grad is None for p in model.parameters())


def test_offloading_that_cannot_be_undone_is_refused(tmp_path):
    model = Gated(run=partial(offloaded_to_files, tmp_path))
    with pytest.raises(RuntimeError, match=r"saved-tensor hooks offloaded_to_files.*give rho"):
        trained(model)
    assert all(p.grad is None for p in model.parameters())


@pytest.mark.parametrize("run", [lambda body, x: body(x), Recomputes.apply])
@pytest.mark.parametrize("collects", [False, True], ids=["young", "old"])
def test_hooks_on_weights_and_retained_gradients_see_only_the_real_pass(run, collects):
    model, seen = Gated(run=run), []
    opt = adam(model)
    for leaf in (model.left.weight, model.others):
        leaf.register_hook(seen.append)
        leaf.register_post_accumulate_grad_hook(seen.append)
    hidden = model(batch(0)[0])
    hidden.retain_grad()
    logits = hidden.squeeze(1) * 2
    logits.retain_grad()
    if collects:
        gc.collect(1)
    total = opt.augment(logits.square().mean(), logits=logits, groups=batch(0)[2])
    assert not seen and hidden.grad is None and logits.grad is None
    total.backward()
    assert len(seen) == 4 and torch.equal(hidden.grad.squeeze(1), 2 * logits.grad)


def test_under_ddp_a_kernel_works_and_a_reentrant_function_is_refused(rank):
    assert_same(trained(Gated(Overwrites.apply), DDP), trained(Gated(), DDP), 1e-9)
    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        trained(Gated(run=Recomputes.apply), DDP)


@pytest.mark.parametrize(("units", "copies"), [(5e-6, 1), (1e4, 1), (1.0, 2**20)])
def test_probes_are_scaled_under_float16(units, copies):
    def first_rho(half):
        torch.manual_seed(0)
        model, x = nn.Linear(4, 1), torch.randn(32, 4)
        h = {"mean": lambda out: units * (out.expand(-1, copies).mean(dtype=torch.float32) - 1)}
        opt = sdd.ConstrainedOptimizer(torch.optim.Adam(model.parameters(), lr=0.02), h)
        scaler = torch.amp.GradScaler("cpu", init_scale=256.0, enabled=half)
        for _ in range(3):
            with torch.autocast("cpu", dtype=torch.float16, enabled=half):
                out = model(x)
            opt.zero_grad()
            scaler.scale(opt.augment(out.float().square().mean(), out=out)).backward()
            scaler.step(opt)
            scaler.update()
        return opt.residuals().rho["mean"]

    assert first_rho(True) == pytest.approx(first_rho(False), rel=0.1)
