"""The ways in which to descend from one start, which are tried in turn."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product

from torch import Tensor

from torch_sdd._constraints.constraint import Constraint, measure
from torch_sdd._finish.audit.estimate import Estimates
from torch_sdd._finish.audit.loop import Batch
from torch_sdd._finish.restore.gauss_newton import GaussNewton
from torch_sdd._finish.restore.scaled import ScaledBlocks
from torch_sdd._rollback import swap
from torch_sdd.rates._rate import Comparison


def settings(
    weights: ScaledBlocks, origin: Tensor, estimates: Estimates, sharpnesses: Sequence[float]
) -> list[tuple[Tensor | None, float]]:
    """Which weights are free, and how sharp a classifier's stand-in is, in each attempt."""
    sparse = weights.outside_penalties_zeros(origin)
    masks = [None] if sparse is None else [sparse, None]
    classifies = any(e.sums and e.sums.classified for e in estimates.values())
    return list(product(masks, sharpnesses if classifies else sharpnesses[:1]))


@contextmanager
def sharpened(constraints: Mapping[str, Constraint], sharpness: float) -> Iterator[None]:
    with ExitStack() as stack:
        for constraint in constraints.values():
            if isinstance(constraint, Comparison):
                swap(stack, constraint._rate, _sharpness=sharpness)
        yield


def check_paths(solver: GaussNewton, names: list[str]) -> None:
    """Raise if no batch, on any rank, gives one of `names` a gradient path to the weights."""
    evaluator, extra, params = solver.evaluator, solver.extra, solver.weights.params
    connected: set[str] = set()

    def visit(batch: Batch) -> None:
        for name, found in measure(evaluator.constraints, batch.inputs).items():
            if found.value.isfinite().all() and extra.depends_on(found.value, params):
                connected.add(name)

    reads_data = any(name not in evaluator.data_free for name in evaluator.constraints)
    evaluator.loop.run(visit, grad=True, reads_data=reads_data)
    connected.update(*extra.ranks.gather(connected))
    for name in names:
        if name not in connected:
            raise ValueError(
                f"constraint {name!r} has no gradient path to the optimizer's parameters. "
                "`inputs` must run the model itself, without no_grad or .detach()."
            )
