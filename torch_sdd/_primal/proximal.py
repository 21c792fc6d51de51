"""The prox step around a base optimizer's step, such that a resting point has ∇f + s = 0, s ∈ ∂g.

With y the point after the base's step, there are two ways to get there.

In the base's metric, where it is known and the operator can use it:

    x = prox_t(y),   t = lr · unit_step

With feedback, otherwise. The base steps on ∇f + s̄, and then

    x = prox_t(y + t s̄),   s = (y + t s̄ − x)/t,   s̄ ← s̄ + κ (s − s̄)

At rest s = s̄, so x = y: the base stands still, which means ∇f + s̄ = 0 whatever its metric and
whatever t. The choice of t therefore decides only how fast and how calmly rest is reached.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.utils.weak import WeakIdKeyDictionary

from torch_sdd._primal.metric import (
    decouples_decay,
    is_adaptive,
    is_exact,
    momentum,
    readable,
    unit_step,
)
from torch_sdd._sharding import local, shardwise, whole
from torch_sdd.prox._block import apply, block_value, check_fit, normal_parts
from torch_sdd.prox._operator import Operator, Step, lift
from torch_sdd.prox._registry import is_builtin, resolve

__all__ = [
    "apply",
    "block_value",
    "check_block",
    "feed_back",
    "init_state",
    "is_builtin",
    "operator_of",
    "prox_step",
]

_Group = Mapping[str, Any]

_SUBGRADIENT = "prox_subgradient"
_PEAK = "prox_peak_gradient"
_PEAK_DECAY = 0.99
_RATE = 0.05
# How far a penalty may pull in one step, in steps of an adaptive base. Rest needs about 1.
_REACH = 2.0
# The most that t s̄ may be, in the same steps.
_LONGEST_SHIFT = 1000.0

# Between feed_back and prox_step: each parameter's own .grad, or _ADDED if s̄ went into it.
_borrowed: WeakIdKeyDictionary = WeakIdKeyDictionary()
_ADDED = object()


def operator_of(group: _Group) -> Operator | None:
    """The group's operator, or None if it has none."""
    spec = group.get("prox")
    return None if spec is None else resolve(spec)


def check_block(base: optim.Optimizer, group: _Group, index: int) -> None:
    """Raise, naming the block, if its operator fits neither its parameters nor `base`."""
    try:
        operator = operator_of(group)
        if operator is not None:
            check_fit(operator, _trainable(group))
            _check_base(base, group, operator)
    except (TypeError, ValueError) as error:
        name = f" ({group['name']!r})" if "name" in group else ""
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"Parameter group {index}{name}: {error}") from error


@torch.no_grad()
def init_state(base: optim.Optimizer, group: _Group) -> None:
    """Create the zero feedback buffers. Call it after the base's step, which fills its own."""
    operator = operator_of(group)
    if operator is not None and _uses_feedback(base, group, operator):
        for param in _trainable(group):
            _create_buffers(base, param)


@torch.no_grad()
def feed_back(base: optim.Optimizer, group: _Group) -> None:
    """Before the base's step: add s̄ to the gradients. `prox_step` takes it out again."""
    operator = operator_of(group)
    if operator is None:
        return
    feedback = _uses_feedback(base, group, operator)
    for param in _trainable(group):
        grad = param.grad
        average = base.state.get(param, {}).get(_SUBGRADIENT) if feedback else None
        if grad is None:
            if average is not None:
                _borrowed[param], param.grad = None, torch.zeros_like(param)
        elif grad.is_sparse and feedback:
            _borrowed[param], param.grad = grad, grad.to_dense()
        elif _overwrites_gradient(group, param):
            _borrowed[param], param.grad = grad, grad.clone()
        elif average is not None:
            _borrowed[param] = _ADDED
        if average is not None and param.grad is not None:
            param.grad.add_(average, alpha=_sign(group))


@torch.no_grad()
def prox_step(base: optim.Optimizer, group: _Group) -> Tensor:
    """After the base's step: apply the prox in place and return ‖grad + s‖.

    Frozen parameters are no part of the block. A missing gradient counts as zero.
    """
    operator, params = operator_of(group), _trainable(group)
    if not params:
        return torch.zeros(())
    # First, so that the gradients are whole again even if a user's operator raises.
    for param in params:
        _restore_gradient(base, group, param)
    if operator is None:
        norms = [_norm(_descent_gradient(group, p)) for p in params]
    else:
        advance = _with_feedback if _uses_feedback(base, group, operator) else _in_metric
        parts = [params] if operator.whole_block else [[p] for p in params]
        norms = [norm for part in parts for norm in advance(base, group, operator, part)]
    return _norm(torch.stack([norm.to(norms[0].device) for norm in norms]))


def _check_base(base: optim.Optimizer, group: _Group, operator: Operator) -> None:
    if isinstance(base, optim.LBFGS):
        cause = "it takes many steps at once, on a loss that it assumes smooth. Use solve() or Adam"
    elif isinstance(base, optim.SparseAdam):
        cause = "it skips the rows without a gradient. Use Adagrad, or Adam with dense gradients"
    elif isinstance(base, optim.Rprop):
        cause = "its steps follow neither lr nor the gradient's size. Use Adam"
    elif group.get("lr") is None:
        cause = "the group has no 'lr' to size the prox step by. Set one"
    elif momentum(group) >= 1 or (momentum(group) and group.get("dampening", 0) >= 1):
        cause = "with momentum or dampening of 1 or more it has no steady step. Lower them"
    else:
        return
    raise ValueError(f"prox {operator!r} cannot be right under {type(base).__name__}: {cause}.")


def _uses_feedback(base: optim.Optimizer, group: _Group, operator: Operator) -> bool:
    if not is_exact(base, group):
        return True
    if operator.separable and not operator.whole_block:
        return False
    # Momentum makes t many times lr, enough to carry a point through a sphere's centre.
    return is_adaptive(base) or (momentum(group) > 0 and not operator.convex)


def _in_metric(
    base: optim.Optimizer, group: _Group, operator: Operator, params: Sequence[Tensor]
) -> list[Tensor]:
    unit = unit_step(base, group, params[0])
    step = 1.0 if unit is None else unit
    step *= readable(group["lr"])
    points = [lift(p) for p in params]
    norms = []
    for param, y, x in zip(params, points, apply(operator, points, step), strict=True):
        norms.append(_norm(_per_step(y - x, step).add_(_descent_gradient(group, param))))
        param.copy_(_within_reach(base, group, operator, y, x))
    return norms


def _with_feedback(
    base: optim.Optimizer, group: _Group, operator: Operator, params: Sequence[Tensor]
) -> list[Tensor]:
    for param in params:
        _create_buffers(base, param)
    # A parameter that the base has never stepped on gets stand-ins, which are then dropped.
    states = [
        base.state[p] if _SUBGRADIENT in base.state.get(p, {}) else _zero_buffers(p) for p in params
    ]
    for param, state in zip(params, states, strict=True):
        size = _rms(_descent_gradient(group, param))
        if group.get("weight_decay") and not decouples_decay(base, group):
            size = size + group["weight_decay"] * _rms(param)
        state[_PEAK] = torch.maximum(_PEAK_DECAY * state[_PEAK].to(size), size).to(param.dtype)

    step = _feedback_step(base, group, operator, params, states)
    shifted = [
        lift(p) + step * lift(state[_SUBGRADIENT]) for p, state in zip(params, states, strict=True)
    ]
    # κ: s̄ must change slowly enough for the base's average of gradients to follow.
    rate = min(_RATE, (1 - momentum(group)) / 2)
    points = apply(operator, shifted, step)
    del shifted
    norms, averages = [], []
    for param, state, x in zip(params, states, points, strict=True):
        change, average = _per_step(lift(param) - x, step), lift(state[_SUBGRADIENT])
        norms.append(_norm((average + change).add_(_descent_gradient(group, param))))
        averages.append(change.mul_(rate).add_(average))
    # On a sphere the normal turns with x. An s̄ that lagged behind would drag x back.
    averages = normal_parts(operator, points, averages)
    for param, state, x, average in zip(params, states, points, averages, strict=True):
        # s̄ only has to cancel the gradient. A jump from an infeasible start, or rounding at a
        # tiny lr, would pass for a huge subgradient.
        size, most = _rms(average), 2 * lift(state[_PEAK])
        state[_SUBGRADIENT].copy_(average.mul_(torch.where(size > most, most / size, 1.0)))
        param.copy_(_within_reach(base, group, operator, lift(param), x))
    return norms


def _feedback_step(
    base: optim.Optimizer,
    group: _Group,
    operator: Operator,
    params: Sequence[Tensor],
    states: Sequence[Mapping[str, Tensor]],
) -> Step:
    """A t near the base's own step per unit of gradient.

    With a much smaller t, the curvature of g would reach the weights only through the two lags
    of s̄ and of momentum, and they would circle the solution.
    """
    lr = readable(group["lr"])
    step: Step
    if is_adaptive(base):
        elementwise = operator.separable and not operator.whole_block
        scales = [
            _gradient_scale(unit_step(base, group, param), state, elementwise)
            for param, state in zip(params, states, strict=True)
        ]
        scale = scales[0] if len(scales) == 1 else _pooled(scales, params)
        step = lr / torch.where(scale > 0, scale, 1.0)
    else:
        # On a nonconvex set, momentum's long t would hop between its parts for ever.
        hops = operator.is_set and not operator.convex
        step = lr if hops else lr / (1 - momentum(group))
    if operator.convex or operator.is_set is False:
        return step

    # A shift as large as the weights could land nearer to another part of a nonconvex set.
    pairs = [(lift(p), lift(state[_SUBGRADIENT])) for p, state in zip(params, states, strict=True)]
    size = _pooled([_rms(x) for x, _ in pairs], params)
    longest = size / (2 * torch.stack([_largest(s) for _, s in pairs]).amax())
    if operator.is_set is None:
        # Nothing is declared. A penalty would lose its zeros with a shift shorter than a step,
        # and an s̄ that points outward, as on a ball, needs no limit.
        push = _pooled([_rms(s) for _, s in pairs], params)
        longest = longest.clamp_min(lr / push) if is_adaptive(base) else lr * torch.ones_like(push)
        along = sum(whole((x * s).sum()) for x, s in pairs) / sum(p.numel() for p in params)
        longest = longest.masked_fill(along > size * push / 2, torch.inf)
    return torch.where((longest > 0) & (longest < step), longest, step)


def _gradient_scale(
    unit: Tensor | float | None, state: Mapping[str, Tensor], elementwise: bool
) -> Tensor:
    """An adaptive base's denominator, or a stand-in for it; 0 if there has been no gradient."""
    average, peak = lift(state[_SUBGRADIENT]), lift(state[_PEAK])
    if not isinstance(unit, Tensor):
        return torch.maximum(peak, _rms(average))
    size = torch.abs if elementwise else _rms
    # The denominator fades once s̄ cancels the gradient, and y would drown in y + t s̄.
    scale = shardwise(torch.maximum, size(unit.reciprocal_()), size(average) / _LONGEST_SHIFT)
    return torch.where(peak > 0, scale, 0.0)


def _within_reach(
    base: optim.Optimizer, group: _Group, operator: Operator, y: Tensor, x: Tensor
) -> Tensor:
    """Stop a penalty from wiping out weights in one step because their gradient is still tiny.

    There t = lr/denominator is huge. A set is never held back: its result must be feasible.
    """
    if operator.is_set is not False or not is_adaptive(base):
        return x
    reach = _REACH * readable(group["lr"]) / (1 - (group.get("momentum") or 0.0))
    if operator.separable:
        return shardwise(torch.clamp, x, y - reach, y + reach)
    pull = _rms(x - y)
    return torch.where(pull > reach, y + (x - y) * (reach / pull), x)


def _create_buffers(base: optim.Optimizer, param: Tensor) -> None:
    state = base.state.get(param, {})
    # Adam fills only an empty state, so the base must have met this parameter first.
    if _SUBGRADIENT not in state and (state or param.grad is not None):
        base.state[param].update(_zero_buffers(param))


def _zero_buffers(param: Tensor) -> dict[str, Tensor]:
    # In the parameter's dtype, to which load_state_dict would cast them anyway.
    return {_SUBGRADIENT: torch.zeros_like(param), _PEAK: local(param).new_zeros(())}


def _overwrites_gradient(group: _Group, param: Tensor) -> bool:
    # SGD's foreach kernels, the default off the CPU, form the Nesterov direction in .grad.
    return bool(group.get("nesterov") and (group.get("foreach") or not param.is_cpu))


def _restore_gradient(base: optim.Optimizer, group: _Group, param: Tensor) -> None:
    if param not in _borrowed:
        return
    own = _borrowed.pop(param)
    if own is not _ADDED:
        param.grad = own
    elif param.grad is not None:
        param.grad.sub_(base.state[param][_SUBGRADIENT], alpha=_sign(group))


def _descent_gradient(group: _Group, param: Tensor) -> Tensor:
    if param.grad is None:
        return torch.zeros_like(param)
    grad = param.grad.to_dense() if param.grad.is_sparse else param.grad
    return -grad if group.get("maximize") else grad


def _sign(group: _Group) -> float:
    return -1.0 if group.get("maximize") else 1.0


def _trainable(group: _Group) -> list[Tensor]:
    return [p for p in group["params"] if p.requires_grad]


def _per_step(move: Tensor, step: Step) -> Tensor:
    """move/step, in place. A step of 0 reveals no subgradient, and gives 0."""
    if isinstance(step, Tensor):
        return move.div_(step).nan_to_num_(0.0, 0.0, 0.0)
    return move.div_(step) if step else move.zero_()


def _norm(x: Tensor) -> Tensor:
    return whole(torch.linalg.vector_norm(lift(x)))


def _rms(x: Tensor) -> Tensor:
    return _norm(x) / max(x.numel(), 1) ** 0.5


def _largest(x: Tensor) -> Tensor:
    # Gathered first, because a rank's shard may be empty, and then has no maximum.
    return whole(x).abs().max() if x.numel() else _norm(x)


def _pooled(sizes: Sequence[Tensor], params: Sequence[Tensor]) -> Tensor:
    """The RMS over a block, from the RMS over each of its tensors."""
    total = max(sum(p.numel() for p in params), 1)
    shares = [size * (p.numel() / total) ** 0.5 for size, p in zip(sizes, params, strict=True)]
    return _norm(torch.stack(shares))
