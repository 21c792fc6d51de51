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
from torch.nn.functional import softshrink
from torch.utils.weak import WeakIdKeyDictionary

from torch_sdd._autodiff import metric
from torch_sdd._autodiff.graph import dense_gradient
from torch_sdd._sharding import is_sharded, laid_out_like, local, shardwise, whole
from torch_sdd._step import strides
from torch_sdd.prox import L1, Box
from torch_sdd.prox._block import (
    apply,
    block_value,
    check_fit,
    ignores_position,
    is_elementwise,
    normal_parts,
)
from torch_sdd.prox._operator import Operator, Step, lift
from torch_sdd.prox._registry import operator_of

_Group = Mapping[str, Any]

_SUBGRADIENT = "prox_subgradient"
_PEAK = "prox_peak_gradient"
_STRIDE = "prox_stride"
_PEAK_DECAY = 0.99
_RATE = 0.05
# How far a penalty may pull in one step, in steps of an adaptive base. Rest needs about 1.
_REACH = 2.0
# The most that t s̄ may be, in the same steps.
_LONGEST_SHIFT = 1000.0
_LEAST_THRESHOLD = 1e-20  # The clamps' residuals divide by lr and by L1's threshold.
# Elements. Longer temporaries cost page faults, and shorter ones more calls.
_SLICE = 1 << 19

# Between feed_back and prox_step: each parameter's own .grad, or _ADDED if s̄ went into it.
_borrowed: WeakIdKeyDictionary = WeakIdKeyDictionary()
_ADDED = object()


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
    if operator is not None and _uses_feedback(base, group, operator):
        for param in _trainable(group):
            _buffers(base, param)


@torch.no_grad()
def feed_back(base: optim.Optimizer, group: _Group) -> None:
    """Before the base's step: add s̄ to the gradients. `prox_step` takes it out again."""
    operator = operator_of(group)
    if operator is None:
        return
    feedback, params = _uses_feedback(base, group, operator), _trainable(group)
    strides.start(base, params)
    for param in params:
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
def prox_step(base: optim.Optimizer, group: _Group) -> list[Tensor]:
    """After the base's step: apply the prox in place, and return the parts of ‖grad + s‖.

    Frozen parameters are no part of the block. A missing gradient counts as zero.
    """
    operator, params = operator_of(group), _trainable(group)
    if not params:
        return []
    # First, so that the gradients are whole again even if a user's operator raises.
    for param in params if _borrowed else ():
        if (own := _borrowed.pop(param, param.grad)) is not _ADDED:
            param.grad = own
        elif param.grad is not None:
            param.grad.sub_(base.state[param][_SUBGRADIENT], alpha=_sign(group))
    strides.finish(params, metric.readable(group["lr"]))
    if operator is None:
        return [_norm(_descent_gradient(group, p)) for p in params]
    block = _Block(base, group, operator)
    advance = block.with_feedback if _uses_feedback(base, group, operator) else block.in_metric
    parts = [params] if operator.whole_block else [[p] for p in params]
    return [length for part in parts for length in advance(part)]


def unsaved_state(base: optim.Optimizer, saved: Any) -> dict[str, dict[str, Tensor]]:
    """What must be saved beside the base's `saved` state, from which a wrapper may drop ours."""
    entries = [] if saved is None else list(saved.values())
    is_kept = saved is None or any(_SUBGRADIENT in x for x in entries if isinstance(x, Mapping))
    found = {}
    for number, param in enumerate(p for group in base.param_groups for p in group["params"]):
        state = {} if is_kept else base.state.get(param, {})
        own = {key: whole(state[key]) for key in (_SUBGRADIENT, _PEAK) if key in state}
        if own := own | ({_STRIDE: strides.longest[param]} if param in strides.longest else {}):
            found[str(number)] = own
    return found


def load_state(base: optim.Optimizer, saved: Mapping[str, Mapping[str, Tensor]]) -> None:
    for number, param in enumerate(p for group in base.param_groups for p in group["params"]):
        own = {key: x.to(param.device) for key, x in saved.get(str(number), {}).items()}
        strides.longest.pop(param, None)
        if base.state.get(param, {}) is None:  # ZeroRedundancyOptimizer's mark for another rank's.
            del base.state[param]
        if _STRIDE in own:
            strides.longest[param] = own.pop(_STRIDE)
        if own:
            base.state[param].update(own | {_SUBGRADIENT: laid_out_like(own[_SUBGRADIENT], param)})


def _uses_feedback(base: optim.Optimizer, group: _Group, operator: Operator) -> bool:
    # Momentum makes t many times lr, enough to carry a point through a sphere's centre.
    unfit = metric.is_adaptive(base) or (metric.momentum(group) > 0 and not operator.convex)
    return not metric.is_exact(base, group) or (unfit and not is_elementwise(operator))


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
        self.lr, self.momentum = strides.step_size(base, group), metric.momentum(group)
        self.adaptive, self.sign = metric.is_adaptive(base), _sign(group)
        # κ: s̄ must change slowly enough for the base's average of gradients to follow.
        self.rate = min(_RATE, (1 - self.momentum) / 2)
        # L1 and Box are clamps, which under Adam take a few passes over the weights.
        self.clamps = (
            isinstance(operator, L1 | Box)
            and ignores_position(operator)
            and isinstance(self.lr, float)
            and self.lr * getattr(operator, "weight", 1) >= _LEAST_THRESHOLD
        )

    def in_metric(self, params: Sequence[Tensor]) -> list[Tensor]:
        if moment := self._adam_moment(params[0]):
            return self._clamp_in_metric(params[0], *moment)
        unit = metric.unit_step(self.base, self.group, params[0])
        step = 1.0 if unit is None else unit
        step *= self.lr
        points, lengths = [lift(p) for p in params], []
        for param, y, x in zip(params, points, apply(self.operator, points, step), strict=True):
            lengths.append(_norm(_per_step(y - x, step).add_(_descent_gradient(self.group, param))))
            param.copy_(self._within_reach(y, x))
        return lengths

    def with_feedback(self, params: Sequence[Tensor]) -> list[Tensor]:
        group, states = self.group, [_buffers(self.base, p) for p in params]
        for param, state in zip(params, states, strict=True):
            size = _rms(_descent_gradient(group, param))
            if group.get("weight_decay") and not metric.decouples_decay(self.base, group):
                size = size + group["weight_decay"] * _rms(param)
            state[_PEAK] = torch.maximum(_PEAK_DECAY * state[_PEAK].to(size), size).to(param.dtype)

        # Before its first gradient a tensor has no metric, which only the CPU can see at no cost.
        if (moment := self._adam_moment(params[0])) and params[0].is_cpu and states[0][_PEAK]:
            lengths = self._clamp_with_feedback(params[0], states[0][_SUBGRADIENT], *moment)
            _limit(states[0][_SUBGRADIENT], states[0][_PEAK])
            return lengths
        pairs = [(lift(p), lift(s[_SUBGRADIENT])) for p, s in zip(params, states, strict=True)]
        step = self._shortened(self._feedback_step(params, states), pairs)
        points = apply(self.operator, [(step * s).add_(y) for y, s in pairs], step)
        lengths, averages = [], []
        for param, (y, average), x in zip(params, pairs, points, strict=True):
            change = _per_step(y - x, step)
            lengths.append(_norm((average + change).add_(_descent_gradient(group, param))))
            averages.append(change.mul_(self.rate).add_(average))
        # On a sphere the normal turns with x. An s̄ that lagged behind would drag x back.
        averages = normal_parts(self.operator, points, averages)
        for param, state, x, average in zip(params, states, points, averages, strict=True):
            state[_SUBGRADIENT].copy_(_limit(average, state[_PEAK]))
            param.copy_(self._within_reach(lift(param), x))
        return lengths

    def _adam_moment(self, param: Tensor) -> tuple[Tensor, float] | None:
        """Adam's v and the root of its bias correction, if a clamp can be done in place."""
        grad = param.grad
        if not self.clamps or grad is None or grad.is_sparse or is_sharded(param):
            return None
        return metric.adam_moment(self.base, self.group, param) if lift(param) is param else None

    def _clamp_in_metric(self, param: Tensor, square: Tensor, root: float) -> list[Tensor]:
        """`in_metric` up to rounding. Here t = lr · root / (√v + eps · root)."""
        operator: Any = self.operator
        lr, eps, lengths = float(self.lr), self.group["eps"], []
        for y, g, v in _slices(param, param.grad, square):
            if isinstance(operator, L1):
                cut = _root(v).add_(eps * root)
                torch.div(lr * root * operator.weight, cut, out=cut)
                pull = y.clamp_max(cut).clamp_min_(cut.neg_())
                residual = torch.addcdiv(g, pull, cut, value=-self.sign * operator.weight, out=cut)
                y.sub_(pull.clamp_(-_REACH * lr, _REACH * lr))
            else:
                # A projection ignores t, so only the report needs it.
                low, high = operator.low, operator.high
                if -low == high < torch.finfo(y.dtype).max:
                    excess = softshrink(y, high)
                else:
                    torch.sub(y, excess := y.clamp(low, high), out=excess)
                y.clamp_(low, high)
                residual = v.rsqrt()
                torch.addcdiv(g, excess, residual, value=self.sign / lr / root, out=residual)
                residual.add_(excess, alpha=self.sign * eps / lr)
            lengths.append(torch.linalg.vector_norm(residual))
        return lengths

    def _clamp_with_feedback(
        self, param: Tensor, average: Tensor, square: Tensor, root: float
    ) -> list[Tensor]:
        """The step of `with_feedback` up to rounding. Here t = lr · root / scale."""
        operator: Any = self.operator
        lr, eps, lengths = float(self.lr), self.group["eps"], []
        for y, g, v, s in _slices(param, param.grad, square, average):
            scale, x = _root(v).add_(eps * root), s.abs().mul_(root / _LONGEST_SHIFT)
            torch.addcdiv(y, s, scale.clamp_min_(x), value=lr * root, out=x)
            if isinstance(operator, L1):
                cut = torch.div(lr * root * operator.weight, scale)
                x.sub_(pull := x.clamp_max(cut).clamp_min_(cut.neg_()))
                move = torch.sub(y, x, out=pull)
                y.sub_(torch.clamp(move, -_REACH * lr, _REACH * lr, out=cut))
            else:
                move = y - x.clamp_(operator.low, operator.high)
                y.copy_(x)
            residual = torch.add(s, g, alpha=self.sign, out=x)
            residual.addcmul_(move, scale, value=1 / lr / root)
            lengths.append(torch.linalg.vector_norm(residual))
            s.addcmul_(move, scale, value=self.rate / lr / root)
        return lengths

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
        scale, own = unit.reciprocal_(), is_elementwise(self.operator)
        scale, size = (scale, average.abs()) if own else (_rms(scale), _rms(average))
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


def _limit(average: Tensor, peak: Tensor) -> Tensor:
    """s̄ only has to cancel the gradient, so this shortens a longer one in place.

    A jump from an infeasible start, or rounding at a tiny lr, would pass for a huge subgradient.
    """
    size, most = _rms(average), 2 * lift(peak)
    return average.mul_(torch.where(size > most, most / size, 1.0))


def _root(square: Tensor) -> Tensor:
    # On the CPU these two take less time than sqrt, and a tenth as much where there are zeros.
    return square.rsqrt().reciprocal_()


def _slices(first: Tensor, *alike: Any) -> Iterable[Sequence[Tensor]]:
    """Matching views of tensors of one shape, each of about `_SLICE` elements on the CPU."""
    if first.numel() <= _SLICE or not first.is_cpu or is_sharded(first):
        return [(first, *alike)]
    return zip(*(x.chunk(-(-x.numel() // _SLICE)) for x in (first, *alike)), strict=True)


def _descent_gradient(group: _Group, param: Tensor) -> Tensor:
    return -dense_gradient(param) if group.get("maximize") else dense_gradient(param)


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
