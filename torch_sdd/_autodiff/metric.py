"""The base optimizer's metric: how far it moves each weight under a steady gradient g.

The step is lr · `unit_step` · g. For SGD that factor is 1/(1 - momentum), and for Adam it is
1/(√v̂ + eps). Each formula is the one in the documentation of that class of `torch.optim`.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from torch import Tensor, optim

from torch_sdd._tensors import PRECISE, lift

_Group = Mapping[str, Any]
_UNDAMPED = 0.999  # Stands for a momentum of 1 or more.


def unit_step(
    base: optim.Optimizer, group: _Group, param: Tensor, entries: tuple[Tensor, ...] | None = None
) -> Tensor | float | None:
    """The distance moved per unit of a steady gradient at lr = 1, in the base's current state.

    An adaptive base gives a new tensor shaped like `param`, or like `param[entries]`, in float32
    or better. None means that the optimizer is unknown, or has not stepped on `param` yet.
    """
    kind = _kind(base)
    if kind is optim.SGD:
        beta = damped_momentum(group)
        return (1 - group["dampening"]) / (1 - beta) if beta else 1.0
    state = base.state.get(param)
    if kind is None or not state or "step" not in state:
        return None
    count = readable(state["step"])
    if isinstance(count, float) and count == 0:  # Adagrad fills its state before any step.
        return None
    if entries is not None:
        state = {key: x[entries] if getattr(x, "ndim", 0) else x for key, x in state.items()}
    return _RULES[kind](state, group, count)


def adam_moment(base: optim.Optimizer, group: _Group, param: Tensor) -> tuple[Tensor, float] | None:
    """Adam's v and the root of its bias correction, if that is a plain positive number."""
    state = base.state.get(param)
    if not state or _kind(base) not in (optim.Adam, optim.AdamW):
        return None
    correction = 1 - group["betas"][1] ** readable(state.get("step", 0))
    if isinstance(correction, float) and correction:
        return _second_moment(state, group), correction**0.5
    return None


def momentum(group: _Group) -> float:
    """The decay of the base's average of gradients, or 0 if it keeps none."""
    betas = group.get("betas")
    return float((betas[0] if betas else group.get("momentum")) or 0.0)


def damped_momentum(group: _Group) -> float:
    """`momentum`, but below 1, so that a steady gradient has a step of finite length."""
    beta = momentum(group)
    return beta if beta < 1 else _UNDAMPED


def ignores_scale(base: optim.Optimizer) -> bool:
    """Whether the base would take the same steps if all its gradients were scaled alike."""
    if _kind(base) in (None, optim.SGD, optim.Adadelta):
        return False
    return all(not g.get("weight_decay") or decouples_decay(base, g) for g in base.param_groups)


def is_known(base: optim.Optimizer) -> bool:
    """Whether `unit_step` has a formula for this base."""
    return _kind(base) is not None


def is_adaptive(base: optim.Optimizer) -> bool:
    """False if the step is proportional to the gradient; True otherwise, or if unknown."""
    return not isinstance(base, optim.SGD | optim.ASGD)


def is_exact(base: optim.Optimizer, group: _Group) -> bool:
    """Whether a steady gradient g settles into the step lr · unit_step · g, and nothing else."""
    # Adadelta and centred RMSprop speed up without end on a steady g.
    if _kind(base) in (None, optim.Adadelta) or group.get("centered"):
        return False
    return not (decouples_decay(base, group) and group["weight_decay"])


def decouples_decay(base: optim.Optimizer, group: _Group) -> bool:
    """Whether weight decay bypasses the gradient. Old torch's AdamW has no key that says so."""
    return bool(group.get("decoupled_weight_decay", isinstance(base, optim.AdamW)))


def readable(value: Tensor | float) -> Tensor | float:
    """A scalar as a float, unless reading it would wait for an accelerator."""
    if isinstance(value, Tensor) and not value.is_cpu:
        return value.reshape(())
    return float(value)


def _real(state: Tensor) -> Tensor:
    """In float32 or better. Of a complex weight's two moments, the first stands for both."""
    if state.dtype in PRECISE:
        return state
    return lift(state.real if state.is_complex() else state)


def _kind(base: optim.Optimizer) -> type | None:
    cls: Any = type(base)
    return _known_class(cls, cls.step)


@lru_cache
def _known_class(cls: type, step: Callable[..., Any]) -> type | None:
    # A subclass with a step of its own may do anything.
    if not getattr(inspect.unwrap(step), "__module__", "").startswith("torch.optim."):
        return None
    return next((c for c in cls.__mro__ if c is optim.SGD or c in _RULES), None)


def _second_moment(state: _Group, group: _Group) -> Tensor:
    # Every rule lifts its state: in float16, eps rounds to 0 and its reciprocal overflows.
    return _real(state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"])


def _adam(state: _Group, group: _Group, count: Any) -> Tensor:
    square = _second_moment(state, group) / (1 - group["betas"][1] ** count)
    return square.sqrt_().add_(group["eps"]).reciprocal_()


def _nadam(state: _Group, group: _Group, count: Any) -> Tensor:
    beta, product = group["betas"][0], readable(state["mu_product"])
    now, later = (
        beta * (1 - 0.5 * 0.96 ** (k * group["momentum_decay"])) for k in (count, count + 1)
    )
    gain = (1 - now) / (1 - product) + later * (1 - beta**count) / (1 - product * later)
    return _adam(state, group, count).mul_(gain)


def _radam(state: _Group, group: _Group, count: Any) -> Tensor:
    beta = group["betas"][1]
    limit, correction = 2 / (1 - beta) - 1, 1 - beta**count
    span = limit - 2 * count * beta**count / correction
    rectifier = abs((span - 4) * (span - 2) * limit / ((limit - 4) * (limit - 2) * span)) ** 0.5
    unit = _real(state["exp_avg_sq"]).sqrt().add_(group["eps"]).reciprocal_()
    # Until the variance can be trusted, RAdam takes plain momentum steps.
    return unit.mul_(rectifier * correction**0.5 * (span > 5)).add_(1.0 * (span <= 5))


def _adamax(state: _Group, group: _Group, count: Any) -> Tensor:
    return _real(state["exp_inf"]).reciprocal()


def _rmsprop(state: _Group, group: _Group, count: Any) -> Tensor:
    square = _real(state["square_avg"])
    if group["centered"]:
        square = square.addcmul(state["grad_avg"], state["grad_avg"], value=-1).clamp_min_(0)
    return square.sqrt().add_(group["eps"]).mul_(1 - damped_momentum(group)).reciprocal_()


def _adagrad(state: _Group, group: _Group, count: Any) -> Tensor:
    decay = 1 + (count - 1) * group["lr_decay"]
    return _real(state["sum"]).sqrt().add_(group["eps"]).mul_(decay).reciprocal_()


def _adadelta(state: _Group, group: _Group, count: Any) -> Tensor:
    eps = group["eps"]
    inverse = _real(state["square_avg"]).add(eps).reciprocal_()
    # (acc_delta + eps) · inverse, without a second temporary.
    return inverse.mul_(eps).addcmul_(inverse, state["acc_delta"], value=1 / eps).sqrt_()


# ASGD has no rule, because it lags lr by a step.
_RULES: dict[type, Callable[[_Group, _Group, Any], Tensor]] = {
    optim.Adam: _adam,
    optim.AdamW: _adam,
    optim.SparseAdam: _adam,
    optim.NAdam: _nadam,
    optim.RAdam: _radam,
    optim.Adamax: _adamax,
    optim.RMSprop: _rmsprop,
    optim.Adagrad: _adagrad,
    optim.Adadelta: _adadelta,
}
