"""Products by J = ∂value/∂params, taken by backward passes that leave the graph in place."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sdd._autodiff.passes import ExtraPasses, Gradients, plain_gradients
from torch_sdd._compat.sharding import is_sharded, whole


class Jacobian(NamedTuple):
    """J at the point where `value` was computed. For one number, it is the gradient."""

    value: Tensor
    params: Sequence[Tensor]
    join: Callable[[Gradients], Tensor]  # Makes one vector of a gradient for each parameter.
    shield: ExtraPasses | None  # None where the graph is known to need no precautions.

    def vjp(self, v: Tensor | None = None) -> Tensor:
        """Jᵀv."""
        return self.join(self.gradients(v))

    def gradients(self, v: Tensor | None = None) -> Gradients:
        """Jᵀv, parameter by parameter."""
        if self.shield is None:
            return self.unshielded(v)
        return self.shield.gradients(self.value, v, self.params)

    def stream(self, v: Tensor, use: Callable[[int, Tensor], object]) -> None:
        """Call `use(k, gradient)` with the part of Jᵀv for each parameter k, dense and whole.

        Each part is dropped as soon as it has been used, so they are never all in memory.
        """

        def consume(k: int, grad: Tensor) -> Tensor:
            use(k, grad.to_dense() if grad.is_sparse else grad)
            return v.new_zeros(())

        if self.shield is not None and not any(map(is_sharded, self.params)):
            self.shield.gradients(self.value, v, self.params, consume)
            return
        # Making a shard whole is a collective, which a rank without a gradient must join too.
        for k, grad in enumerate(self.gradients(v)):
            consume(k, whole(torch.zeros_like(self.params[k]) if grad is None else grad))

    def unshielded(self, v: Tensor | None = None, **options: bool) -> Gradients:
        """`gradients` with options of `autograd.grad`, which a shielded pass cannot take."""
        return plain_gradients(self.value, v, self.params, **options)

    def double_backward(self, v: Tensor) -> Callable[[Sequence[Tensor]], Tensor]:
        """d ↦ Jd, for a d given by parameter. Jd = ∇_v <Jᵀv, d>, at any v that requires grad.

        Check it: a custom backward that leaves the graph drops its share without an error.
        """
        with torch.enable_grad():
            grads = self.unshielded(v, create_graph=True)
        live = {k: grad for k, grad in enumerate(grads) if grad is not None and grad.requires_grad}

        def jvp(d: Sequence[Tensor]) -> Tensor:
            parts = [d[k] for k in live]
            return torch.autograd.grad(list(live.values()), v, parts, retain_graph=True)[0]

        return jvp
