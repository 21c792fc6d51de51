"""torch's private names are in one module, and losing one is never silent."""

import ast
import inspect

import pytest
import torch
import transformers
import trl
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_sdd as sdd
from tests.integration.problem import adam, assert_same, augmented, batch, network, outcome
from tests.test_structure import MODULES, PACKAGE
from torch_sdd._compat import torch_private

TREES = {path: ast.parse(path.read_text("utf-8")) for path in MODULES}
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_make"}
# What the trainer inherits from Hugging Face's and TRL's.
OF_TRAINERS = {
    "_formatting_func",
    "_get_collator_with_removed_columns",
    "_move_model_to_device",
    "_prepare_dataset",
    "_prepare_input",
    "_set_signature_columns_if_needed",
}


def own_names():
    for tree in TREES.values():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                yield node.name
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.id if isinstance(node, ast.Name) else node.attr


def test_no_other_module_uses_a_private_name_that_is_not_ours():
    ours, found = set(own_names()) | NAMED_TUPLE, set()
    for path, tree in TREES.items():
        for node in ast.walk(tree) if path.stem != "torch_private" else ():
            names = [node.attr] if isinstance(node, ast.Attribute) else []
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "torch":
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
            private = {name for name in names if name[0] == "_" and name[:2] != "__"}
            found |= {(str(path.relative_to(PACKAGE)), name) for name in private - ours}
    assert found == {("huggingface/_trainer.py", name) for name in OF_TRAINERS}


def test_the_trainers_still_have_the_private_names_that_ours_relies_on():
    sources = inspect.getsource(transformers.Trainer) + inspect.getsource(trl.SFTTrainer)
    assert [name for name in OF_TRAINERS if f"self.{name}" not in sources] == []


def accumulated():
    model = network()
    opt = adam(model)
    for step in range(4):
        model.zero_grad()
        for k in range(2):
            augmented(model, opt, batch(2 * step + k)).backward()
        opt.step()
    return outcome(model, opt)


@pytest.mark.parametrize(
    ("owner", "name"), [(torch, "_foreach_norm"), (torch._C, "_current_graph_task_id")]
)
def test_a_missing_name_falls_back(owner, name, monkeypatch):
    expected = accumulated()
    monkeypatch.delattr(owner, name)
    assert_same(accumulated(), expected, 1e-12)


def test_a_guard_that_is_lost_says_so(monkeypatch):
    monkeypatch.setattr(torch.autograd.Variable, "_execution_engine", None)
    with pytest.warns(RuntimeWarning, match="will not notice"):
        torch_private.after_backward(print)
    opt = sdd.ConstrainedOptimizer([torch.zeros(1, requires_grad=True)], {}, lr=1.0)
    del opt._optimizer_state_dict_pre_hooks
    with pytest.warns(RuntimeWarning, match="hooks, which will not be called"):
        opt.state_dict()


def test_a_feature_that_is_lost_names_the_remedy(monkeypatch):
    monkeypatch.delattr("torch.distributed._composable_state._module_state_mapping")
    with pytest.raises(NotImplementedError, match=r"FSDP2 relies on a private name.*Use DDP"):
        torch_private.unsharded_copies([])


@pytest.mark.parametrize("operator", [None, "l1"])
def test_torchs_wrappers_of_a_step_run_whenever_they_have_work(operator):
    x, calls = torch.ones(2, requires_grad=True), []
    base = torch.optim.Adam([{"params": [x], "prox": operator}])
    opt, x.grad = sdd.ConstrainedOptimizer(base, {}), torch.ones(2)
    for register in (base.register_step_pre_hook, register_optimizer_step_post_hook):
        with register(lambda called, *_: calls.append(called)):
            opt.step()
    assert calls == [base, base]
    with torch.profiler.profile() as profile:
        opt.step()
    assert "Optimizer.step#Adam.step" in {event.name for event in profile.events()}


def test_a_differentiable_step_keeps_its_graph():
    start = torch.ones(2, requires_grad=True)
    x = 2 * start
    x.retain_grad()
    base, x.grad = torch.optim.SGD([x], lr=0.5, differentiable=True), start.square()
    with torch.no_grad():
        torch_private.step(base)
    assert torch.autograd.grad(x.sum(), start)[0].tolist() == [1, 1]  # Of 2 s - s²/2.
