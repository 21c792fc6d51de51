"""All the constraints at one point as one vector, with products by their Jacobian J.

The pooled value is Σ_b share_b · value_b over batches and ranks, so J = Σ_b share_b · J_b. A
small J is stored. Otherwise Jᵀv takes a backward pass for each batch, and Jd takes a double
backward pass if there is one graph to keep, or else finite differences. With many weights and few
rows, steps are worked out in J's row space (`row_space.py`), and need no Jd.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torch_sdd._autodiff.jacobian import Jacobian
from torch_sdd._autodiff.passes import ExtraPasses
from torch_sdd._compat.sharding import is_sharded
from torch_sdd._constraints.constraint import measure
from torch_sdd._finish.audit.callables import own_inputs
from torch_sdd._finish.audit.estimate import Estimate, Estimates
from torch_sdd._finish.audit.evaluator import Evaluator, Unreadable
from torch_sdd._finish.audit.loop import Batch
from torch_sdd._finish.audit.sums import divisor_of
from torch_sdd._finish.restore.row_space import RowSpace, Sketch
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._host import Array, to_device
from torch_sdd._primal.blocks import noise
from torch_sdd._tensors import map_tensors

_PROBES = 4
_SIGN_DRAWS = 16  # Over all the batches, each of which has at least one.
# Up to this many rows and entries, storing J costs fewer passes than multiplying by it does.
_STORED = 64, 1 << 22
_STORED_IF_STREAMED = 512, 1 << 28  # Each product is then a pass over all the data.
_ALWAYS_STORED = 4
_MANY_WEIGHTS = 1 << 16  # From here on, a vector of them costs more than the row space does.
_STORED_IN_ROW_SPACE = 2  # Each row is a copy of the weights, and storing them saves a pass.

_Add = Callable[[Tensor, int, Tensor], object]
"""Adds to a total the entries of a gradient that begin at some place in a vector of weights."""


@dataclass
class _Part:
    """The rows of J that belong to some of the constraints."""

    names: list[str]
    indices: Tensor
    reads_data: bool
    streams: bool  # Whether each graph is dropped after use. If not, there is just one.
    stored: Tensor | None = None  # The rows themselves, if they are worth storing.
    kept: Jacobian | None = None  # That one graph.


class Linearisation:
    """The constraints at the present weights, pooled over batches, repeated indices and ranks.

    Products by J are to be taken while the weights are at `point`, and are in scaled units.

    Attributes:
        estimates: Empty if a constraint is not finite here, and `error` then says which.
        h: The true values.
        smooth: The differentiable values, which J belongs to.
        seen: Which components have any weight.
        spans: Where each constraint's components are.
    """

    def __init__(
        self, evaluator: Evaluator, weights: ScaledBlocks, extra: ExtraPasses, point: Tensor | None
    ) -> None:
        self._evaluator, self._weights, self._extra = evaluator, weights, extra
        self._is_sharded = any(map(is_sharded, weights.params))
        if point is not None:
            self.point = point
        self.estimates: Estimates = {}
        try:
            self.estimates = evaluator(decisions=True)
        except Unreadable as error:
            self.error = error
            return
        self.spans: dict[str, slice] = {}
        columns, start = [], 0
        for name, estimate in self.estimates.items():
            columns.append(_columns(name, estimate))
            self.spans[name] = slice(start, start + len(estimate.seen))
            start += len(estimate.seen)
        like = torch.empty(0, dtype=weights.dtype, device=weights.params[0].device)
        self.h, self.smooth, self._mass = to_device(np.concatenate(columns, 1), like)
        self.seen = self._mass > 0

    @cached_property
    def point(self) -> Tensor:
        """The weights themselves stand for it until it is needed. Read it before they move."""
        return self._weights.read()

    def leave(self, move: Tensor) -> "Linearisation":
        """The constraints after `move`, which is used up. This one can still be revisited."""
        weights, point = self._weights, None
        if weights.has_sets:
            point = weights.move_to(move.add_(self.point))
        else:
            vars(self).setdefault("point", weights.step_(move))
        return Linearisation(self._evaluator, weights, self._extra, point)

    @cached_property
    def row_space(self) -> RowSpace | None:
        """None for few weights, for too many rows, or with sets, which lead out of that space."""
        if not self._has_row_space:
            return None
        if self._sketch is not None:
            return RowSpace([self._sketched_table], self.h)
        rows: dict[int, Tensor] = {}
        for part in self._parts:
            assert part.stored is not None
            rows |= dict(zip(part.indices.tolist(), part.stored, strict=True))
        pieces = self._weights.pieces()
        return RowSpace((torch.stack([rows[k][s] for k in sorted(rows)]) for s in pieces), self.h)

    def jvp(self, move: Tensor) -> Tensor:
        """J · move."""
        if self._sketch is not None:
            bins = self.h.new_zeros(self._sketch.width)
            self._sketch.add(bins, 0, move)
            return self._sketched_table @ bins
        product = torch.zeros_like(self.h)
        unstored = [part for part in self._parts if part.stored is None]
        if unstored:
            own = self._weights.times_scale_(move.clone())
            if any(part.streams for part in unstored) or self._double_backward is None:
                return self._by_differences(own)
            product = self._extra.ranks.sum(self._double_backward(self._weights.split(own)))
        for part in self._parts:
            if part.stored is not None:
                product.index_copy_(0, part.indices, part.stored @ move)
        return product

    def vjp(self, force: Tensor) -> Tensor:
        """Jᵀ · force."""
        total = self.h.new_zeros(self._weights.size)
        if unstored := [part for part in self._parts if part.stored is None]:
            for part in unstored:
                self._add_products(part, [force], [total], _add)
            self._weights.times_scale_(self._over_ranks(total))
        for part in self._parts:
            if part.stored is not None:
                total.addmv_(part.stored.T, force[part.indices])
        return total

    def vjp_variance(self, force: Tensor) -> Tensor:
        """The sampling variance of each entry of Jᵀ · force, unscaled; 0 if no input shows it.

        It is about Σ g_i² over the rows' gradients, which is E (Σ s_i g_i)² for random signs s.
        """
        total, loop = torch.zeros_like(self.point), self._evaluator.loop
        draws = math.ceil(_SIGN_DRAWS / loop.batches)
        generator = torch.Generator().manual_seed(0)

        def with_random_signs(grad: Tensor) -> Tensor:
            signs = 2 * torch.randint(2, (len(grad),), generator=generator, device="cpu") - 1
            return grad * signs.to(grad).view(-1, *[1] * (grad.dim() - 1))

        def add_square(total: Tensor, start: int, grad: Tensor) -> None:
            total[start : start + len(grad)].addcmul_(grad, grad, value=1 / draws)

        def visit(part: _Part, batch: Batch) -> None:
            outputs = []

            def hooked(x: Tensor) -> Tensor:
                if x.grad_fn is None or not x.dim():
                    return x
                outputs.append(x.view_as(x))
                outputs[-1].register_hook(with_random_signs)
                return outputs[-1]

            term = self._term(part, batch._replace(inputs=map_tensors(hooked, dict(batch.inputs))))
            for _ in range(draws if outputs else 0):
                self._add_product(term, force, total, add_square)

        for part in self._new_parts():
            if part.reads_data:
                loop.run(partial(visit, part), grad=True)
        if self._is_sharded:
            return total.mul_(self._extra.ranks.count**2)  # FSDP2 has averaged the gradients.
        return self._extra.ranks.sum(total)

    def row_norms(self) -> Tensor:
        """|J_k|. If J is neither stored nor sketched, by |J_k|² = E (J_k · z)² for a normal z."""
        if self.row_space is not None:
            return self.row_space.norms
        norms = torch.zeros_like(self.h)
        for part in self._parts:
            if part.stored is None:
                probes = noise(self.point, _PROBES)
                return torch.stack([self.jvp(z) for z in probes]).square().mean(0).sqrt()
            norms[part.indices] = torch.stack([row.norm() for row in part.stored])
        return norms

    def revisit(self) -> "Linearisation":
        """Move the weights to `point` again."""
        self._weights.write(self.point)
        # Autograd refuses a graph once the weights have been written to, even with equal values.
        vars(self).pop("_double_backward", None)
        for part in vars(self).get("_parts", ()):
            part.kept = None
        return self

    def drop_jacobian(self) -> None:
        """Free all that it holds of J, which is taken anew if it is needed again."""
        for name in ("_parts", "_double_backward", "row_space", "_sketched_table"):
            vars(self).pop(name, None)

    def release(self) -> None:
        """Free `point` too, whoever else still refers to this. Only its values remain."""
        self.drop_jacobian()
        vars(self).pop("point", None)

    @property
    def _streams(self) -> bool:
        return self._is_sharded or self._evaluator.loop.eval_mode

    @property
    def _has_row_space(self) -> bool:
        most_rows, _ = _STORED_IF_STREAMED if self._streams else _STORED
        weights = self._weights
        return weights.size >= _MANY_WEIGHTS and len(self.h) <= most_rows and not weights.has_sets

    @cached_property
    def _sketch(self) -> Sketch | None:
        """None unless the row space needs one."""
        if not self._has_row_space or (self._streams and len(self.h) <= _STORED_IN_ROW_SPACE):
            return None
        return Sketch(self._weights, self.h.device)

    @cached_property
    def _sketched_table(self) -> Tensor:
        assert self._sketch is not None
        table = self.h.new_zeros(len(self.h), self._sketch.width)
        for part in self._parts:
            rows = [table[k] for k in part.indices.tolist()]
            self._add_products(part, self._unit_forces(part), rows, self._sketch.add)
        return self._over_ranks(table)

    @cached_property
    def _parts(self) -> list[_Part]:
        parts = self._new_parts()
        for part in parts:
            if self._sketch is None and self._is_small(part):
                self._store(part)
        return parts

    def _new_parts(self) -> list[_Part]:
        """One for the constraints that need no pass over the loader, and one for the rest."""
        evaluator = self._evaluator
        data_free = [name for name in self.spans if name in evaluator.data_free]
        rest = [name for name in self.spans if name not in data_free]
        numbers, parts = torch.arange(len(self.h), device=self.h.device), []
        for names, reads_data in ((data_free, False), (rest, True)):
            if names:
                indices = torch.cat([numbers[self.spans[name]] for name in names])
                streams = self._is_sharded or (reads_data and evaluator.loop.eval_mode)
                parts.append(_Part(names, indices, reads_data, streams))
        return parts

    def _is_small(self, part: _Part) -> bool:
        rows, columns = len(part.indices), self._weights.size
        most_rows, most_entries = _STORED_IF_STREAMED if part.streams else _STORED
        return rows <= _ALWAYS_STORED or (rows <= most_rows and rows * columns <= most_entries)

    def _store(self, part: _Part) -> None:
        stored = self.h.new_zeros(len(part.indices), self._weights.size)
        self._add_products(part, self._unit_forces(part), list(stored), _add)
        part.stored, part.kept = self._weights.times_scale_(self._over_ranks(stored)), None

    def _unit_forces(self, part: _Part) -> list[Tensor]:
        numbers = torch.arange(len(self.h), device=self.h.device)
        return [(numbers == k).to(self.h) for k in part.indices]

    def _add_products(
        self, part: _Part, forces: list[Tensor], totals: list[Tensor], add: _Add
    ) -> None:
        """Add this rank's Jᵀ · force to its total, for each of `forces`, in one pass."""

        def use(term: Jacobian) -> None:
            for force, total in zip(forces, totals, strict=True):
                self._add_product(term, force, total, add)

        self._for_each_term(part, use)

    def _add_product(self, term: Jacobian, force: Tensor, total: Tensor, add: _Add) -> None:
        def use(k: int, grad: Tensor) -> None:
            add(total, self._weights.starts[k], grad.detach().reshape(-1).to(total))

        term.stream(force, use)

    def _over_ranks(self, total: Tensor) -> Tensor:
        """In place."""
        if self._is_sharded:
            return total.mul_(self._extra.ranks.count)  # FSDP2 has averaged the gradients.
        return self._extra.ranks.sum(total)

    def _for_each_term(self, part: _Part, use: Callable[[Jacobian], object]) -> None:
        def visit(batch: Batch) -> None:
            if part.streams:
                use(self._term(part, batch))
            else:
                part.kept = self._term(part, batch)

        if part.kept is None:
            self._evaluator.loop.run(visit, grad=True, reads_data=part.reads_data)
        if part.kept is not None:
            use(part.kept)

    def _term(self, part: _Part, batch: Batch) -> Jacobian:
        """One batch's share_b · J_b, which is 0 in the rows that it has no bearing on."""
        constraints = {name: self._evaluator.constraints[name] for name in part.names}
        pooled = torch.zeros_like(self.h)
        for name, found in measure(constraints, batch.inputs).items():
            value, sums = found.value.reshape(-1).to(self.h), self.estimates[name].sums
            assert sums is not None  # `_columns` has checked.
            if not value.isfinite().all():
                continue  # This batch lacks a group, which the evaluator has allowed for.
            own = torch.arange(len(value)) if found.indices is None else found.indices
            at = own.to(value.device) + self.spans[name].start
            if found.smooth_denominator is not None:  # The quotient rule.
                value = value - self.smooth[at] * found.smooth_denominator.reshape(-1).to(value)
            if found.rows is not None and found.rows.dilution is not None:
                value = value * found.rows.dilution.reshape(-1).to(value)
            count = own_inputs(constraints[name], batch.inputs, batch.rows).size or batch.rows or 1
            mass = divisor_of(found, count).to(value)
            if batch.rows == 0:
                mass = torch.zeros_like(mass)  # Padding counts for nothing.
            if part.reads_data:
                total = self._mass * sums.copies
            else:
                total = torch.zeros_like(self.h).index_add(0, at, mass) * self._extra.ranks.count
            share = torch.where(total[at] == 0, 0.0, mass / total[at])
            pooled = pooled.index_add(0, at, value * share)
        join = torch.no_grad()(self._weights.join)
        return Jacobian(pooled, self._weights.params, join, self._extra)

    @cached_property
    def _double_backward(self) -> Callable[[list[Tensor]], Tensor] | None:
        """d ↦ Jd on this rank's kept graph, if every rank finds that <v, JJᵀv> = |Jᵀv|²."""
        (part,) = [part for part in self._parts if not part.streams]
        (v,) = noise(self.h)
        terms: list[Jacobian] = []
        self._for_each_term(part, terms.append)
        d = terms[0].vjp(v)
        try:
            jvp = terms[0].double_backward(torch.zeros_like(v, requires_grad=True))
            fails = not torch.isclose(v @ jvp(self._weights.split(d)), d @ d, rtol=0.02, atol=0.0)
        except RuntimeError:
            fails = True
        return None if self._extra.ranks.sum(d.new_tensor(float(fails))) else jvp

    def _by_differences(self, move: Tensor) -> Tensor:
        """Jd ≈ (smooth(x + td) - smooth(x - td)) / 2t, where td is ∛ε of a typical weight."""
        if not move.any():
            return torch.zeros_like(self.smooth)
        typical = self.point.square().mean().sqrt().clamp(min=1e-2)
        eps = max(
            [self._weights.eps, *(torch.finfo(x).eps for x in self._evaluator.loop.casts.values())]
        )
        t = eps ** (1 / 3) * typical / move.abs().max()
        try:
            ahead = self._smooth_at(self.point + t * move)
            behind = self._smooth_at(self.point - t * move)
        finally:
            self._place(self.point)
        return (ahead - behind) / (2 * t)

    def _smooth_at(self, point: Tensor) -> Tensor:
        self._place(point)
        there = Linearisation(self._evaluator, self._weights, self._extra, point)
        return there.smooth if there.estimates else self.smooth * torch.nan

    def _place(self, point: Tensor) -> None:
        # Through `.data`, or autograd would refuse the graph that was built at `self.point`.
        for p, part in zip(self._weights.params, self._weights.split(point), strict=True):
            p.data.copy_(part)


def _add(total: Tensor, start: int, grad: Tensor) -> None:
    total[start : start + len(grad)] += grad


def _columns(name: str, estimate: Estimate) -> Array:
    """h, the differentiable value, and the mass that a batch's is a share of."""
    sums = estimate.sums
    if sums is None:
        raise ValueError(
            f"constraint {name!r} returned None or NaN on every batch, so there is nothing to "
            "restore it by. Give inputs on which it is measured, in shuffled batches."
        )
    if sums.shape != estimate.shape:
        raise ValueError(
            f"constraint {name!r} has a value for each row of a batch. Wrap it in ForAll, or give "
            "its rows an identity with size= and Observation(index=...)."
        )
    if (estimate.seen & (sums.smooth.mass == 0)).any() and estimate.is_pairwise:
        raise ValueError(
            f"constraint {name!r} pairs positive rows with negative ones, and no batch has both "
            "in some group, so there is no gradient to follow. Use larger batches, and shuffle."
        )
    total, mass = sums.smooth.numerator, sums.smooth.denominator
    smooth = np.divide(total, mass, out=np.zeros_like(total), where=mass > 0)
    return np.stack([smooth if estimate.basis == "every row" else estimate.h, smooth, mass])
