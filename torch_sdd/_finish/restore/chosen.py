"""Restoring with some of the weights only, such as a head or adapters."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torch_sdd._primal.sweeps import Sweep, block_name
from torch_sdd._tensors import trainable

Params = nn.Module | Tensor | Iterable[nn.Module | Tensor] | None


@contextmanager
def only(params: Params, sweep: Sweep) -> Iterator[None]:
    """Meanwhile the optimizer's other weights are frozen, so no graph is built for them."""
    frozen = [] if params is None else _others(params, sweep)
    try:
        for param in frozen:
            param.requires_grad_(False)
        yield
    finally:
        for param in frozen:
            param.requires_grad_(True)


def _others(params: Params, sweep: Sweep) -> list[Tensor]:
    own = trainable(sweep.base.param_groups)
    chosen = {id(param) for param in _tensors(params) if param.requires_grad}
    if not chosen:
        raise ValueError(
            "params holds no weight that trains: it is empty, spent or frozen. Give a module, or "
            "a list of parameters that require gradients."
        )
    if foreign := chosen - set(map(id, own)):
        raise ValueError(
            f"{len(foreign)} of the {len(chosen)} tensors in params are not in this optimizer. "
            "Give its own parameters, and not copies or views of them."
        )
    for index, group in enumerate(sweep.base.param_groups):
        operator = sweep.operators.of(group)
        is_split = len({id(param) in chosen for param in trainable([group])}) > 1
        if is_split and operator is not None and operator.whole_block:
            raise ValueError(
                f"params holds a part of {block_name(index, group)}, whose prox {operator!r} acts "
                "on the whole block. Give all of that block, or none of it."
            )
    return [param for param in own if id(param) not in chosen]


def _tensors(given: Any) -> Iterator[Tensor]:
    if isinstance(given, Tensor):
        yield given
    elif isinstance(given, nn.Module):
        yield from given.parameters()
    elif isinstance(given, Iterable) and not isinstance(given, str):
        for part in given:
            yield from _tensors(part)
    else:
        raise TypeError(
            f"params must be a module, a parameter or a list of them, but holds {given!r}. Pass "
            "the weights themselves, as in params=model.classifier."
        )
