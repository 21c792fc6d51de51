"""Backward passes beyond the one that training takes, which leave `.grad` and the graph alone."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_sdd._autodiff import graph, norms, offloading
from torch_sdd._autodiff.custom import CustomFunctions, Rerun
from torch_sdd._autodiff.observers import Mark, mute_hooks
from torch_sdd._compat import torch_private
from torch_sdd._compat.ranks import Ranks
from torch_sdd._compat.sharding import gathered, is_sharded
from torch_sdd._rollback import swap

Gradients = list[Tensor | None]
Summary = Callable[[int, Tensor], Tensor]
"""What to keep of the gradient of parameter number k."""

_SMALL = 1 << 13  # For a gradient of this many elements, a hook costs more than the memory.


class _UnderDDP(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "automatic mode and restore_feasibility need extra backward passes, which DDP cannot "
            "take through reentrant activation checkpointing. Pass use_reentrant=False, or "
            "give rho."
        )


class ExtraPasses:
    """One optimizer's. It remembers how each custom function can be run again."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks  # Among several, DDP's hooks must not fire.
        self._custom = CustomFunctions()
        self._repeatable: set[Any] = set()  # The kinds of unpack hook that can run twice.
        self.last_step = Mark()  # When it ended. Whoever takes the steps renews it.
        self._is_unobserved = False

    @contextmanager
    def unobserved(self) -> Iterator[None]:
        """Passes that only measure, and that the user's hooks and `retain_grad` should not see.

        A pass that moves the weights, as restoration's does, honours a hook that masks a gradient.
        """
        with ExitStack() as stack:
            swap(stack, self, _is_unobserved=True)
            self.last_step.keep_retained_gradients(stack)
            yield

    def gradients(
        self,
        output: Tensor,
        direction: Tensor | None,
        params: Sequence[Tensor],
        summary: Summary | None = None,
    ) -> Gradients:
        """∇<direction, output> for each parameter; or a `summary` of each, which saves memory."""
        if not output.requires_grad:
            return [None] * len(params)
        nodes = graph.nodes(output)
        with ExitStack() as stack:
            if self._is_unobserved:
                mute_hooks(stack, [*params, *graph.leaves_among(nodes)])
            custom, hooks = graph.custom(nodes), offloading.foreign_hooks(nodes)
            run = partial(self._run, output, direction, params, custom, hooks)
            if new := set(map(offloading.kind_of, hooks)) - self._repeatable:
                self._try_hooks(hooks, run)
                self._repeatable |= new
            if untried := self._custom.untried(custom):
                self._try_out(untried, run)
            if summary is None:
                return run()
            summaries: dict[int, Tensor] = {}
            large = [k for k, param in enumerate(params) if param.numel() > _SMALL]
            if large and not self._is_opaque(custom, params):
                for k in large:
                    hook = partial(_consume, summary, summaries, k)
                    stack.callback(params[k].register_hook(hook).remove)
            grads = run()
        with torch.no_grad(), _full_precision(output):
            for k, grad in enumerate(grads):
                if grad is not None and k not in summaries:
                    summaries[k] = summary(k, grad)
        return [summaries.get(k) for k in range(len(params))]

    def depends_on(self, output: Tensor, params: Sequence[Tensor]) -> bool:
        """Whether a gradient of `output` can reach any of `params`."""
        if not output.requires_grad:
            return False
        if graph.reaches(output, params) or graph.reaches(output, gathered(params)):
            return True
        # A function that recomputes its forward pass shows its weights only during backward.
        nodes = graph.custom_nodes(output)
        if self._custom.untried(nodes):
            with self.unobserved():
                self.gradients(output, torch.ones_like(output), params)
        return self._custom.has_reentrant(nodes)

    def is_opaque(self, output: Tensor, params: Sequence[Tensor]) -> bool:
        """Whether `autograd.grad` would miss parameters that `backward` reaches."""
        return self._is_opaque(graph.custom_nodes(output), params)

    def accumulate(self, outputs: list[Tensor], forces: list[Tensor], params: list[Tensor]) -> None:
        """Add each ∇<force, output> to `.grad`, and free the graphs."""
        if any(map(is_sharded, params)):
            # A constraint that runs the model reaches the shards only through FSDP2's own hooks.
            torch.autograd.backward(outputs, forces)
        elif self.ranks.count == 1:
            torch.autograd.backward(outputs, forces, inputs=params)
        else:
            found = torch.autograd.grad(outputs, params, forces, allow_unused=True)
            for p, grad in zip(params, found, strict=True):
                if grad is None:
                    continue
                if p.grad is None:
                    p.grad = grad.clone()
                elif p.grad.is_sparse:
                    p.grad = grad + p.grad
                else:
                    p.grad.add_(grad)

    def _is_opaque(self, nodes: Sequence[Any], params: Sequence[Tensor]) -> bool:
        return any(map(is_sharded, params)) or self._custom.has_reentrant(nodes)

    def _try_hooks(self, hooks: list[offloading.Hook], run: Callable[[], Gradients]) -> None:
        """Refuse hooks that drop what they unpack from a store that cannot be put back."""
        run()
        try:
            run()
        except Exception as error:
            names = sorted({getattr(hook, "__qualname__", type(hook).__name__) for hook in hooks})
            raise RuntimeError(
                "automatic mode and restore_feasibility need extra backward passes, but a second "
                f"one fails under the saved-tensor hooks {', '.join(names)}, as if they gave each "
                "activation out only once. Turn that offloading off, or give rho, which needs no "
                "extra pass."
            ) from error

    def _try_out(self, nodes: list[Any], run: Callable[[], Gradients]) -> None:
        """Learn how to rerun functions that are new, and refuse those that cannot run twice."""

        def lengths() -> Tensor:
            found = norms.norms([grad for grad in run() if grad is not None])
            return norms.stacked(found or [torch.zeros(())]).cpu().nan_to_num(0, 0, 0)

        kinds, reruns, failure = {type(node) for node in nodes}, self._custom.reruns, None
        for rerun in Rerun:
            unknown = [kind for kind in kinds if reruns.get(kind) is not Rerun.REENTRANT]
            reruns.update(dict.fromkeys(unknown, rerun))
            try:
                first, second = lengths(), lengths()
            except _UnderDDP:
                raise
            except (RuntimeError, AttributeError, IndexError) as error:
                failure = failure or error
                continue
            if first.shape == second.shape and (first - second).norm() <= 0.02 * first.norm():
                return
            break
        for kind in kinds:
            del reruns[kind]
        names = ", ".join(sorted({torch_private.function_of(node).__name__ for node in nodes}))
        raise RuntimeError(
            "automatic mode and restore_feasibility need extra backward passes, but one of the "
            f"custom functions {names} gives another gradient, or fails, when its backward "
            "runs again. Turn that kernel off, or give rho, which needs no extra pass."
        ) from failure

    def _run(
        self,
        output: Tensor,
        direction: Tensor | None,
        params: Sequence[Tensor],
        nodes: list[Any],
        hooks: list[offloading.Hook],
    ) -> Gradients:
        sharded, opaque = any(map(is_sharded, params)), self._is_opaque(nodes, params)
        is_ddp = self.ranks.count > 1 and not sharded
        aside: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        if opaque and is_ddp:
            raise _UnderDDP

        def set_aside(leaves: Sequence[Tensor]) -> None:
            """Some leaves are another optimizer's, and some are copies that should die young."""
            for leaf in (leaf for leaf in leaves if id(leaf) not in aside):
                aside[id(leaf)] = leaf
                stack.callback(_give_back, weakref.ref(leaf), leaf.grad)
                leaf.grad = None

        def on_inner_pass(outputs: list[Tensor]) -> None:
            if is_ddp:
                raise _UnderDDP
            for inner in outputs:
                set_aside(leaves := graph.leaves(inner))
                if self._is_unobserved:
                    own = set(map(id, params))  # Theirs are muted, or are ours.
                    mute_hooks(stack, [leaf for leaf in leaves if id(leaf) not in own])
                self._custom.shield(stack, graph.custom_nodes(inner), lambda _: None)

        with ExitStack() as stack:
            stack.enter_context(_full_precision(output))
            torch_private.keep_selective_caches(stack)
            offloading.keep_stores(stack, hooks)
            for node in nodes:
                torch_private.hold_static_graph(stack, node)
            self._custom.shield(stack, nodes, on_inner_pass)
            if not opaque and not any(map(graph.is_foreign, nodes)):
                return plain_gradients(output, direction, params)
            stack.enter_context(forked_generators())  # A kernel may round at random.
            if sharded:
                torch_private.isolate_sharded(stack, params)
            set_aside(params)
            if opaque:
                set_aside(graph.leaves(output))
                output.backward(direction, retain_graph=True)
                return [p.grad for p in params]
            # Asking for every leaf runs every node, and so shows any that is reentrant.
            others = [leaf for leaf in graph.leaves(output) if id(leaf) not in aside]
            direct = plain_gradients(output, direction, [*params, *others])
            return [_sum(grad, p.grad) for grad, p in zip(direct, params, strict=False)]


def plain_gradients(
    output: Tensor, direction: Tensor | None, params: Sequence[Tensor], **options: bool
) -> Gradients:
    """A pass with no precautions, for a graph that is known to need none."""
    try:
        found = torch.autograd.grad(
            output, params, direction, retain_graph=True, allow_unused=True, **options
        )
    except RuntimeError as error:
        if "selective activation" not in str(error):
            raise
        raise NotImplementedError(
            "automatic mode needs extra backward passes, which this release of torch does not "
            "allow under selective activation checkpointing. Checkpoint whole blocks, or give rho."
        ) from error
    return list(found)


def forked_generators() -> Any:
    """A context that leaves torch's random generators as they were, and starts no device."""
    in_use = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    return torch.random.fork_rng(list(in_use))


def _full_precision(output: Tensor) -> Any:
    kind = output.device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def _consume(
    summary: Summary, summaries: dict[int, Tensor], k: int, grad: Tensor | None
) -> Tensor | None:
    """A hook that keeps a gradient's summary, and lets the gradient itself go."""
    if grad is None or grad.is_sparse:
        return None
    summaries[k] = summary(k, grad)
    return grad.new_zeros(()).expand_as(grad)


def _give_back(leaf: "weakref.ref[Tensor]", grad: Tensor | None) -> None:
    if (alive := leaf()) is not None:
        alive.grad = grad


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second
