"""Sums over each group's rows, in an order that is the same in every run."""

import torch
from torch import Tensor

_MOST_MASKED = 1 << 22  # The most elements of a copy of the table for each group.


def sum_by_group(table: Tensor, bins: Tensor, groups: int) -> Tensor:
    """From shape (terms, rows, ...) to (terms, groups, ...). A row in bin 0 is left out.

    On CUDA, `index_add` adds in whichever order its threads arrive, so a resumed run would differ
    from an unbroken one. A product with a one-hot matrix would be rounded by TF32.
    """
    terms, rows, *components = table.shape
    if table.is_cpu:
        return table.new_zeros(terms, groups + 1, *components).index_add(1, bins, table)[:, 1:]
    if groups == 1 or groups * table.numel() <= _MOST_MASKED:
        is_other = bins != torch.arange(1, groups + 1, device=bins.device)[:, None]
        is_other = is_other.view(groups, rows, *[1] * len(components))
        copies = table[:, None].expand(terms, groups, rows, *components)
        return copies.masked_fill(is_other, 0.0).sum(2)
    # This sorts the rows first, which takes many kernels but little memory.
    sums = table.new_zeros(groups + 1, terms, *components)
    return sums.index_put((bins,), table.transpose(0, 1), accumulate=True)[1:].transpose(0, 1)
