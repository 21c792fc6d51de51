"""The prox step around a base optimizer's step, such that a resting point has ∇f + s = 0, s ∈ ∂g.

With y the point after the base's step, there are two ways to get there.

In the base's metric, where that is known and the operator can use it. This is the case of Adam,
without decoupled weight decay, and an operator that acts on each weight alone:

    x = prox_t(y),   t = lr · unit_step

With feedback, otherwise, as under AdamW or for a ball. The base steps on ∇f + s̄, and then

    x = prox_t(y + t s̄),   s = (y + t s̄ − x)/t,   s̄ ← s̄ + κ (s − s̄)

At rest s = s̄, so x = y: the base stands still, which means ∇f + s̄ = 0 whatever its metric and
whatever t. The choice of t therefore decides only how fast and how calmly rest is reached. Under
an adaptive base, t is capped so that a penalty pulls a weight by at most 2 lr in a step.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, optim
from torch.nn.parameter import is_lazy

from torch_sdd._autodiff import metric, norms
from torch_sdd._autodiff.motion import Strides
from torch_sdd._compat.sharding import is_sharded, local, shardwise, whole
from torch_sdd._primal.clamps import Clamp, slices
from torch_sdd._rollback import swap
from torch_sdd._tensors import PRECISE, Group, dense_gradient, lift, trainable
from torch_sdd.prox import L1, Box
from torch_sdd.prox._block import (
    apply,
    block_value,
    check_fit,
    ignores_position,
    is_elementwise,
    normal_parts,
)
from torch_sdd.prox._operator import Builtin, Operator, Step
from torch_sdd.prox._registry import Operators

# Keys of the base's own state, and so part of the saved format.
SUBGRADIENT, PEAK_GRADIENT = "prox_subgradient", "prox_peak_gradient"
_PEAK_DECAY = 0.99
_RATE = 0.05
_REACH = 2.0  # How far a penalty may pull at once, in steps of an adaptive base. Rest needs 1.
_LONGEST_SHIFT = 1000.0  # The most that t s̄ may be, in the same steps.
_LEAST_THRESHOLD = 1e-20  # The clamps' residuals divide by lr and by L1's threshold.


class ProxStep:
    """Its methods take groups that have a prox, under `no_grad`. Frozen weights are left out."""

    def __init__(self, base: optim.Optimizer, operators: Operators) -> None:
        self._base, self._operators = base, operators
        self.strides = Strides(base)
        self.is_rho_given = False  # If so, iterates keep the rounding that they were released with.

    def around(self, groups: list[Group], base_step: Callable[[], object]) -> list[list[Tensor]]:
        """The base's step and then each prox, in place. Returns the parts of each ‖∇f + s‖."""
        watched = self.strides.watch(groups)
        with ExitStack() as gradients:
            for group in groups:
                self._feed_back(gradients, group)
            base_step()
        self.strides.record(groups, watched)
        return [self._prox(group) for group in groups]

    def regulariser(self, group: Group) -> Tensor:
        """g(x), with no large temporary."""
        operator, params = self._operator(group), [p for p in group["params"] if not is_lazy(p)]
        if operator.is_set or not params or not ignores_position(operator):
            return block_value(operator, params)
        assert isinstance(operator, Builtin)  # It has accepted its block, so nothing is checked.
        parts = [operator._value(lift(x)) for param in params for (x,) in slices(whole(param))]
        return norms.stacked(parts).sum()

    def init_state(self, group: Group) -> None:
        """Create the zero feedback buffers. Call it after the base's step, which fills its own."""
        if _uses_feedback(self._base, group, self._operator(group)):
            for param in trainable([group]):
                _buffers(self._base, param)

    def check(self, group: Group, index: int) -> None:
        """Raise, naming the block, if its operator fits neither its parameters nor the base."""
        try:
            operator = self._operator(group)
            check_fit(operator, trainable([group]))
            _check_base(self._base, group, operator)
        except (TypeError, ValueError) as error:
            name = f" ({group['name']!r})" if "name" in group else ""
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"Parameter group {index}{name}: {error}") from error

    def _operator(self, group: Group) -> Operator:
        operator = self._operators.of(group)
        assert operator is not None
        return operator

    def _feed_back(self, stack: ExitStack, group: Group) -> None:
        """Add s̄ to the gradients until `stack` closes. A missing gradient counts as zero."""
        feedback = _uses_feedback(self._base, group, self._operator(group))
        if not (feedback or group.get("nesterov")):
            return
        for param in trainable([group]):
            grad = param.grad
            average = self._base.state.get(param, {}).get(SUBGRADIENT) if feedback else None
            if grad is None:
                if average is not None:
                    swap(stack, param, grad=torch.zeros_like(param))
            elif grad.is_sparse and feedback:
                swap(stack, param, grad=grad.to_dense())
            elif group.get("nesterov") and (group.get("foreach") or not param.is_cpu):
                # SGD's foreach kernels, the default off the CPU, form its direction in .grad.
                swap(stack, param, grad=grad.clone())
            elif average is not None:
                stack.callback(grad.sub_, average, alpha=_sign(group))
            if average is not None and param.grad is not None:
                param.grad.add_(average, alpha=_sign(group))

    def _prox(self, group: Group) -> list[Tensor]:
        operator, params = self._operator(group), trainable([group])
        if not params:
            return []
        lr = self.strides.step_size(group)
        block = _Block(self._base, group, operator, lr, self.is_rho_given)
        feedback = _uses_feedback(self._base, group, operator)
        advance = block.with_feedback if feedback else block.in_metric
        parts = [params] if operator.whole_block else [[p] for p in params]
        return [length for part in parts for length in advance(part)]


def _uses_feedback(base: optim.Optimizer, group: Group, operator: Operator) -> bool:
    # Momentum makes t many times lr, enough to carry a point through a sphere's centre.
    unfit = metric.is_adaptive(base) or (metric.momentum(group) > 0 and not operator.convex)
    return not metric.is_exact(base, group) or (unfit and not is_elementwise(operator))


def _check_base(base: optim.Optimizer, group: Group, operator: Operator) -> None:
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

    def __init__(
        self,
        base: optim.Optimizer,
        group: Group,
        operator: Operator,
        lr: Step,
        is_rho_given: bool,
    ) -> None:
        self.base, self.group, self.operator = base, group, operator
        self.is_rho_given = is_rho_given
        self.lr, self.momentum = lr, metric.momentum(group)
        self.adaptive, self.sign = metric.is_adaptive(base), _sign(group)
        # κ: s̄ must change slowly enough for the base's average of gradients to follow.
        self.rate = min(_RATE, (1 - self.momentum) / 2)
        self._clamps: dict[tuple[float, torch.dtype], Clamp] = {}  # Most tensors can share one.
        self._may_clamp = (
            isinstance(operator, L1 | Box)
            and ignores_position(operator)
            and isinstance(lr, float)
            and lr * getattr(operator, "weight", 1) >= _LEAST_THRESHOLD
        )

    def in_metric(self, params: Sequence[Tensor]) -> list[Tensor]:
        """x = prox_t(y). Under Adam, t = lr / (√v̂ + eps) differs from weight to weight."""
        if quick := self._clamp(params[0]):
            clamp, square = quick
            return clamp.in_metric(params[0], square)
        unit = metric.unit_step(self.base, self.group, params[0])
        step = 1.0 if unit is None else unit
        step *= self.lr
        points, lengths = [lift(p) for p in params], []
        for param, y, x in zip(params, points, apply(self.operator, points, step), strict=True):
            subgradient = _per_step(y - x, step)
            lengths.append(_norm(subgradient.add_(_descent_gradient(self.group, param))))
            param.copy_(self._within_reach(y, x))
        return lengths

    def with_feedback(self, params: Sequence[Tensor]) -> list[Tensor]:
        """x = prox_t(y + t s̄), and s̄ ← s̄ + κ (y − x)/t."""
        group, states = self.group, [_buffers(self.base, p) for p in params]
        for param, state in zip(params, states, strict=True):
            self._note_peak(param, state)

        # Before its first gradient a tensor has no metric, which only the CPU can see at no cost.
        if (quick := self._clamp(params[0])) and params[0].is_cpu:
            average, peak = states[0][SUBGRADIENT], states[0][PEAK_GRADIENT]
            if largest := peak.item():
                clamp, square = quick
                advance = clamp.as_released if self.is_rho_given else clamp.with_feedback
                lengths = advance(params[0], square, average)
                # `with_feedback` keeps L1's |s̄| within its weight.
                is_bounded = isinstance(self.operator, L1) and self.operator.weight <= 2 * largest
                if self.is_rho_given or not is_bounded:
                    _limit(average, peak)
                return lengths
        pairs = [(lift(p), lift(s[SUBGRADIENT])) for p, s in zip(params, states, strict=True)]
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
            state[SUBGRADIENT].copy_(_limit(average, state[PEAK_GRADIENT]))
            param.copy_(self._within_reach(lift(param), x))
        return lengths

    def _note_peak(self, param: Tensor, state: dict[str, Tensor]) -> None:
        """The largest RMS that the gradient has lately had, which bounds that of s̄."""
        group, size = self.group, _rms(dense_gradient(param))
        if group.get("weight_decay") and not metric.decouples_decay(self.base, group):
            size = size + group["weight_decay"] * _rms(param)
        peak = _PEAK_DECAY * state[PEAK_GRADIENT].to(size)
        state[PEAK_GRADIENT] = torch.maximum(peak, size).to(param.dtype)

    def _clamp(self, param: Tensor) -> tuple[Clamp, Tensor] | None:
        """The quick way, where there is one, and the second moment that it needs."""
        if not self._may_clamp or (grad := param.grad) is None or grad.is_sparse:
            return None
        moment = metric.adam_moment(self.base, self.group, param)
        if moment is None or is_sharded(param) or (dtype := param.dtype) not in PRECISE:
            return None
        square, root = moment
        if (root, dtype) not in self._clamps:
            self._clamps[root, dtype] = Clamp(
                operator=self.operator,
                lr=float(self.lr),
                eps=self.group["eps"],
                root=root,
                dtype=dtype,
                sign=self.sign,
                rate=self.rate,
                reach=_REACH,
                longest_shift=_LONGEST_SHIFT,
            )
        return self._clamps[root, dtype], square

    def _feedback_step(self, params: Sequence[Tensor], states: Sequence[Mapping[str, Any]]) -> Step:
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

    def _gradient_scale(self, param: Tensor, state: Mapping[str, Any]) -> Tensor:
        """An adaptive base's denominator, or a stand-in for it; 0 if there has been no gradient."""
        average, peak = lift(state[SUBGRADIENT]), lift(state[PEAK_GRADIENT])
        unit = metric.unit_step(self.base, self.group, param)
        if not isinstance(unit, Tensor):
            return torch.maximum(peak, _rms(average))
        if is_elementwise(self.operator):
            scale, size = unit.reciprocal_(), average.abs()
        else:
            scale, size = _rms(unit.reciprocal_()), _rms(average)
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
    if SUBGRADIENT not in state:
        # In the parameter's dtype, to which load_state_dict would cast them anyway.
        state.update(
            {SUBGRADIENT: torch.zeros_like(param), PEAK_GRADIENT: local(param).new_zeros(())}
        )
    return state


def _limit(average: Tensor, peak: Tensor) -> Tensor:
    """s̄ only has to cancel the gradient, so this shortens a longer one in place.

    A jump from an infeasible start, or rounding at a tiny lr, would pass for a huge subgradient.
    """
    size, most = _rms(average), 2 * lift(peak)
    return average.mul_(torch.where(size > most, most / size, 1.0))


def _descent_gradient(group: Group, param: Tensor) -> Tensor:
    return -dense_gradient(param) if group.get("maximize") else dense_gradient(param)


def _sign(group: Group) -> float:
    return -1.0 if group.get("maximize") else 1.0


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
