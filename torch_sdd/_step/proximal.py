"""The prox step around a base optimizer's step, such that a resting point has ∇f + s = 0, s ∈ ∂g.

With y the point after the base's step, there are two ways to get there.

In the base's metric, where it is known and the operator can use it:

    x = prox_t(y),   t = lr · unit_step

With feedback, otherwise. The base steps on ∇f + s̄, and then

    x = prox_t(y + t s̄),   s = (y + t s̄ − x)/t,   s̄ ← s̄ + κ (s − s̄)

At rest s = s̄, so x = y: the base stands still, which means ∇f + s̄ = 0 whatever its metric and
whatever t. The choice of t therefore decides only how fast and how calmly rest is reached.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.utils.weak import WeakIdKeyDictionary

from torch_sdd._autodiff import metric
from torch_sdd._sharding import is_sharded, laid_out_like, local, shardwise, whole
from torch_sdd.prox import L1, Box
from torch_sdd.prox._block import apply, block_value, check_fit, ignores_position, normal_parts
from torch_sdd.prox._operator import Operator, Step, lift
from torch_sdd.prox._registry import operator_of

_Group = Mapping[str, Any]

_SUBGRADIENT = "prox_subgradient"
_PEAK = "prox_peak_gradient"
_PEAK_DECAY = 0.99
_RATE = 0.05
# How far a penalty may pull in one step, in steps of an adaptive base. Rest needs about 1.
_REACH = 2.0
# The most that t s̄ may be, in the same steps.
_LONGEST_SHIFT = 1000.0
# Elements. Longer temporaries cost page faults, and shorter ones more calls.
_SLICE = 1 << 18

# Between feed_back and prox_step: each parameter's own .grad, or _ADDED if s̄ went into it.
_borrowed: WeakIdKeyDictionary = WeakIdKeyDictionary()
_ADDED = object()

# For a base of unknown class, whose steps may be far from lr: each parameter's longest step so
# far, at a learning rate of 1, and some of its weights before the base's step.
_strides: WeakIdKeyDictionary = WeakIdKeyDictionary()
_before: WeakIdKeyDictionary = WeakIdKeyDictionary()
_STRIDE = "prox_stride"
_WATCHED = 4096
_NEAR = 8.0  # A base whose longest step is at least lr over this is taken at its word.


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


def regulariser(operator: Operator, params: Sequence[Tensor]) -> Tensor:
    """`block_value` up to rounding, with no large temporary."""
    if not operator.is_set and ignores_position(operator):
        params = [part for param in params for (part,) in _slices(param)]
    return block_value(operator, params)


@torch.no_grad()
def init_state(base: optim.Optimizer, group: _Group) -> None:
    """Create the zero feedback buffers. Call it after the base's step, which fills its own."""
    operator = operator_of(group)
    if operator is not None and _Block(base, group, operator).uses_feedback:
        for param in _trainable(group):
            _buffers(base, param)


@torch.no_grad()
def feed_back(base: optim.Optimizer, group: _Group) -> None:
    """Before the base's step: add s̄ to the gradients. `prox_step` takes it out again."""
    operator = operator_of(group)
    if operator is None:
        return
    feedback = _Block(base, group, operator).uses_feedback
    for param in _trainable(group):
        if _is_measured(base):
            _before[param] = _watched(param).clone()
        grad = param.grad
        average = base.state.get(param, {}).get(_SUBGRADIENT) if feedback else None
        if grad is None:
            if average is not None:
                _borrowed[param], param.grad = None, torch.zeros_like(param)
        elif grad.is_sparse and feedback:
            _borrowed[param], param.grad = grad, grad.to_dense()
        elif group.get("nesterov") and (group.get("foreach") or not param.is_cpu):
            # SGD's foreach kernels, the default off the CPU, form the Nesterov direction in .grad.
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
    for param in params if _borrowed else ():
        if (own := _borrowed.pop(param, param.grad)) is not _ADDED:
            param.grad = own
        elif param.grad is not None:
            param.grad.sub_(base.state[param][_SUBGRADIENT], alpha=_sign(group))
    _measure_strides(params, metric.readable(group["lr"]))
    if operator is None:
        norms = [_norm(_descent_gradient(group, p)) for p in params]
    else:
        block = _Block(base, group, operator)
        advance = block.with_feedback if block.uses_feedback else block.in_metric
        parts = [params] if operator.whole_block else [[p] for p in params]
        norms = [norm for part in parts for norm in advance(part)]
    return _norm(torch.stack([norm.to(norms[0].device) for norm in norms]))


def unsaved_state(base: optim.Optimizer, saved: Any) -> dict[str, dict[str, Tensor]]:
    """What must be saved beside the base's `saved` state, from which a wrapper may drop ours."""
    entries = [] if saved is None else list(saved.values())
    is_kept = saved is None or any(_SUBGRADIENT in x for x in entries if isinstance(x, Mapping))
    found = {}
    for number, param in enumerate(p for group in base.param_groups for p in group["params"]):
        state = {} if is_kept else base.state.get(param, {})
        own = {key: whole(state[key]) for key in (_SUBGRADIENT, _PEAK) if key in state}
        if own := own | ({_STRIDE: _strides[param]} if param in _strides else {}):
            found[str(number)] = own
    return found


def load_state(base: optim.Optimizer, saved: Mapping[str, Mapping[str, Tensor]]) -> None:
    for number, param in enumerate(p for group in base.param_groups for p in group["params"]):
        own = {key: x.to(param.device) for key, x in saved.get(str(number), {}).items()}
        _strides.pop(param, None)
        if base.state.get(param, {}) is None:  # ZeroRedundancyOptimizer's mark for another rank's.
            del base.state[param]
        if _STRIDE in own:
            _strides[param] = own.pop(_STRIDE)
        if own:
            base.state[param].update(own | {_SUBGRADIENT: laid_out_like(own[_SUBGRADIENT], param)})


def _is_measured(base: optim.Optimizer) -> bool:
    return not metric.is_known(base) and metric.is_adaptive(base)


def _watched(param: Tensor) -> Tensor:
    flat = whole(param.detach()).reshape(-1)
    return lift(flat[:: len(flat) // _WATCHED | 1])


def _measure_strides(params: Sequence[Tensor], lr: Tensor | float) -> None:
    for param in params if _before else ():
        if (before := _before.pop(param, None)) is not None and len(before):
            stride = _per_step(before.sub_(_watched(param)).abs_().amax(), lr)
            _strides[param] = torch.maximum(stride, _strides.get(param, stride))


def _step_size(base: optim.Optimizer, group: _Group) -> Tensor | float:
    """About how far an adaptive base moves a weight in a step."""
    lr = metric.readable(group["lr"])
    strides = [_strides[p] for p in group["params"] if p in _strides] if _strides else []
    if not strides or not _is_measured(base):
        return lr
    longest = torch.stack([x.to(strides[0].device) for x in strides]).amax()
    # A prox step that is too short only slows the approach to rest. One too long wipes weights out.
    is_near = (longest == 0) | (longest * _NEAR > 1)
    return lr * metric.readable(torch.where(is_near, 1.0, longest))


def _check_base(base: optim.Optimizer, group: _Group, operator: Operator) -> None:
    if isinstance(base, optim.LBFGS):
        cause = "it takes many steps at once, on a loss that it assumes smooth. Use solve() or Adam"
    elif isinstance(base, optim.SparseAdam):
        cause = "it skips the rows without a gradient. Use Adagrad, or Adam with dense gradients"
    elif isinstance(base, optim.Rprop):
        cause = "its steps follow neither lr nor the gradient's size. Use Adam"
    elif group.get("lr") is None:
        cause = "the group has no 'lr' to size the prox step by. Set one"
    elif (beta := metric.momentum(group)) >= 1 or (beta and group.get("dampening", 0) >= 1):
        cause = "with momentum or dampening of 1 or more it has no steady step. Lower them"
    else:
        return
    raise ValueError(f"prox {operator!r} cannot be right under {type(base).__name__}: {cause}.")


class _Block:
    """One group's operator under its base, for one step. Both ways return the parts of ‖∇f + s‖."""

    def __init__(self, base: optim.Optimizer, group: _Group, operator: Operator) -> None:
        self.base, self.group, self.operator = base, group, operator
        self.lr, self.momentum = _step_size(base, group), metric.momentum(group)
        self.adaptive = metric.is_adaptive(base)
        self.elementwise = operator.separable and not operator.whole_block
        # Momentum makes t many times lr, enough to carry a point through a sphere's centre.
        unfit = self.adaptive or (self.momentum > 0 and not operator.convex)
        self.uses_feedback = not metric.is_exact(base, group) or (unfit and not self.elementwise)
        self.clamps = isinstance(operator, L1 | Box) and ignores_position(operator)

    def in_metric(self, params: Sequence[Tensor]) -> list[Tensor]:
        if self.clamps and (norms := self._clamp_under_adam(params[0])):
            return norms
        unit = metric.unit_step(self.base, self.group, params[0])
        step = 1.0 if unit is None else unit
        step *= self.lr
        points, norms = [lift(p) for p in params], []
        for param, y, x in zip(params, points, apply(self.operator, points, step), strict=True):
            norms.append(_norm(_per_step(y - x, step).add_(_descent_gradient(self.group, param))))
            param.copy_(self._within_reach(y, x))
        return norms

    def _clamp_under_adam(self, param: Tensor) -> list[Tensor]:
        """`in_metric`'s weights to the bit, in fewer passes. Empty where it does not apply."""
        operator: Any = self.operator
        lr, grad = self.lr, param.grad
        if grad is None or grad.is_sparse or is_sharded(param) or lift(param) is not param:
            return []
        moment = metric.adam_moment(self.base, self.group, param)
        # The residuals below divide by lr and by L1's threshold.
        if moment is None or isinstance(lr, Tensor) or lr * getattr(operator, "weight", 1) < 1e-20:
            return []
        (square, correction), sign, eps, norms = moment, _sign(self.group), self.group["eps"], []
        for y, g, v in _slices(param, grad, square):
            if isinstance(operator, L1):
                cut = v.div(correction).sqrt_().add_(eps).reciprocal_()
                pull = cut.mul_(lr).mul_(operator.weight).neg()
                torch.clamp(y, pull, cut, out=pull)
                residual = torch.addcdiv(g, pull, cut, value=sign * operator.weight, out=cut)
                y.sub_(pull.clamp_(-_REACH * lr, _REACH * lr))
            else:
                # A projection ignores t, so only the report needs it, and only up to rounding.
                low, high = operator.low, operator.high
                push, residual = y.clamp(low, high).sub_(y), v.rsqrt()
                torch.addcdiv(g, push, residual, value=-sign / lr / correction**0.5, out=residual)
                residual.add_(push, alpha=-sign * eps / lr)
                y.clamp_(low, high)
            norms.append(torch.linalg.vector_norm(residual))
        return norms

    def with_feedback(self, params: Sequence[Tensor]) -> list[Tensor]:
        group, states = self.group, [_buffers(self.base, p) for p in params]
        for param, state in zip(params, states, strict=True):
            size = _rms(_descent_gradient(group, param))
            if group.get("weight_decay") and not metric.decouples_decay(self.base, group):
                size = size + group["weight_decay"] * _rms(param)
            state[_PEAK] = torch.maximum(_PEAK_DECAY * state[_PEAK].to(size), size).to(param.dtype)

        pairs = [(lift(p), lift(s[_SUBGRADIENT])) for p, s in zip(params, states, strict=True)]
        step = self._shortened(self._feedback_step(params, states), pairs)
        points = apply(self.operator, [(step * s).add_(y) for y, s in pairs], step)
        # κ: s̄ must change slowly enough for the base's average of gradients to follow.
        rate = min(_RATE, (1 - self.momentum) / 2)
        norms, averages = [], []
        for param, (y, average), x in zip(params, pairs, points, strict=True):
            change = _per_step(y - x, step)
            norms.append(_norm((average + change).add_(_descent_gradient(group, param))))
            averages.append(change.mul_(rate).add_(average))
        # On a sphere the normal turns with x. An s̄ that lagged behind would drag x back.
        averages = normal_parts(self.operator, points, averages)
        for param, state, x, average in zip(params, states, points, averages, strict=True):
            # s̄ only has to cancel the gradient. A jump from an infeasible start, or rounding at a
            # tiny lr, would pass for a huge subgradient.
            size, most = _rms(average), 2 * lift(state[_PEAK])
            state[_SUBGRADIENT].copy_(average.mul_(torch.where(size > most, most / size, 1.0)))
            param.copy_(self._within_reach(lift(param), x))
        return norms

    def _feedback_step(self, params: Sequence[Tensor], states: Sequence[_Group]) -> Step:
        """A t near the base's own step per unit of gradient.

        With a much smaller t, the curvature of g would reach the weights only through the two
        lags of s̄ and of momentum, and they would circle the solution.
        """
        if not self.adaptive:
            # On a nonconvex set, momentum's long t would hop between its parts for ever.
            hops = self.operator.is_set and not self.operator.convex
            return self.lr if hops else self.lr / (1 - self.momentum)
        scales = list(map(self._gradient_scale, params, states))
        scale = scales[0] if len(scales) == 1 else _pooled(scales, params)
        return scale.reciprocal_().nan_to_num_(1.0, 1.0).mul_(self.lr)  # 0 counts as 1.

    def _gradient_scale(self, param: Tensor, state: _Group) -> Tensor:
        """An adaptive base's denominator, or a stand-in for it; 0 if there has been no gradient."""
        average, peak = lift(state[_SUBGRADIENT]), lift(state[_PEAK])
        unit = metric.unit_step(self.base, self.group, param)
        if not isinstance(unit, Tensor):
            return torch.maximum(peak, _rms(average))
        scale = unit.reciprocal_()
        scale, size = (scale, average.abs()) if self.elementwise else (_rms(scale), _rms(average))
        # The denominator fades once s̄ cancels the gradient, and y would drown in y + t s̄.
        return shardwise(Tensor.clamp_min_, scale, size.div_(_LONGEST_SHIFT)).mul_(peak > 0)

    def _shortened(self, step: Step, pairs: Sequence[tuple[Tensor, Tensor]]) -> Step:
        """A shift t s̄ as large as the weights could land nearer to another part of a set."""
        if self.operator.convex or self.operator.is_set is False:
            return step
        points, lr = [x for x, _ in pairs], self.lr
        size = _pooled([_rms(x) for x in points], points)
        longest = size / (2 * torch.stack([_largest(s) for _, s in pairs]).amax())
        if self.operator.is_set is None:
            # Nothing is declared. A penalty would lose its zeros with a shift shorter than a
            # step, and an s̄ that points outward, as on a ball, needs no limit.
            push = _pooled([_rms(s) for _, s in pairs], points)
            longest = longest.clamp_min(lr / push) if self.adaptive else lr * torch.ones_like(push)
            along = sum(whole((x * s).sum()) for x, s in pairs) / sum(x.numel() for x in points)
            longest = longest.masked_fill(along > size * push / 2, torch.inf)
        return torch.where((longest > 0) & (longest < step), longest, step)

    def _within_reach(self, y: Tensor, x: Tensor) -> Tensor:
        """Stop a penalty from wiping out weights in one step because their gradient is still tiny.

        There t = lr/denominator is huge. A set is never held back: its result must be feasible.
        """
        if self.operator.is_set is not False or not self.adaptive:
            return x
        reach = _REACH * self.lr / (1 - (self.group.get("momentum") or 0.0))
        if self.operator.separable:
            return shardwise(torch.clamp, x, y - reach, y + reach)
        pull = _rms(x - y)
        return torch.where(pull > reach, y + (x - y) * (reach / pull), x)


def _buffers(base: optim.Optimizer, param: Tensor) -> dict[str, Tensor]:
    """The state that holds s̄, or a stand-in while the base has yet to meet this parameter."""
    # Adam fills only an empty state.
    state = base.state[param] if base.state.get(param) or param.grad is not None else {}
    if _SUBGRADIENT not in state:
        # In the parameter's dtype, to which load_state_dict would cast them anyway.
        state.update({_SUBGRADIENT: torch.zeros_like(param), _PEAK: local(param).new_zeros(())})
    return state


def _slices(first: Tensor, *alike: Tensor) -> Iterable[Sequence[Tensor]]:
    """Matching views of tensors of one shape, each of about `_SLICE` elements on the CPU."""
    if first.numel() <= _SLICE or not first.is_cpu or is_sharded(first):
        return [(first, *alike)]
    return zip(*(x.chunk(-(-x.numel() // _SLICE)) for x in (first, *alike)), strict=True)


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
