"""What a DataLoader does to its data set: the rows that it drops, repeats or pads with.

One that Accelerate has prepared is known by its attributes, since Accelerate is no dependency.
"""

from collections import Counter
from collections.abc import Iterator, Sized
from contextlib import suppress
from typing import Any, NamedTuple

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    WeightedRandomSampler,
)

from torch_sdd._compat.ranks import Ranks
from torch_sdd._finish.audit.untouched import untouched


class Sampling(NamedTuple):
    """Of one pass over a loader, on all ranks. A loader that is no DataLoader shows none of it."""

    dropped: int | None = 0  # The rows that drop_last leaves out; None if they cannot be counted.
    undrawn: int = 0  # The rows of the data set that the sampler does not draw.
    repeats: int = 1  # The most times that it draws one row.
    is_weighted: bool = False

    def notes(self) -> list[str]:
        notes = []
        if self.dropped != 0:
            count = "the last rows" if self.dropped is None else f"{self.dropped:,} rows"
            notes.append(f"Left out by the loader's drop_last: {count}. Set drop_last=False.")
        if self.undrawn:
            notes.append(f"Not drawn by the loader's sampler: {self.undrawn:,} rows.")
        if self.repeats > 1:
            notes.append(
                f"The sampler draws with replacement, and repeats a row up to {self.repeats} "
                "times, which is no new evidence. Read each row once, or cluster by its number."
            )
        if self.is_weighted:
            notes.append("The sampler is weighted, so the result is about its mix of rows.")
        return notes


def sampling_of(loader: Any, ranks: Ranks) -> Sampling:
    found = ranks.gather(_own_sampling(loader, ranks))
    is_split = isinstance(getattr(loader, "sampler", None), DistributedSampler)
    if not is_split or any(own.dropped is None for own in found):
        # Each rank must go by the same figures.
        return max(found, key=lambda own: (own.repeats, own.dropped != 0))
    dropped = sum(own.dropped for own in found)
    if loader.sampler.drop_last:
        dropped += len(loader.dataset) - loader.sampler.total_size
    return Sampling(dropped)


def padding(loader: Any, ranks: Ranks, batch: int, rows: int | None) -> int:
    """How many of a batch's last rows are repeats, which even out the ranks.

    `batch` is the one that the loader gave last, counted from 1, and has `rows` rows.
    """
    if ranks.count == 1:
        return 0
    if getattr(loader, "end_of_dataloader", False):
        return _prepared_padding(loader, rows)
    sampler: Any = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or batch != len(loader):
        return 0
    last = sampler.rank + (sampler.num_samples - 1) * sampler.num_replicas
    is_dropped = loader.drop_last and sampler.num_samples % loader.batch_size
    return int(last >= len(sampler.dataset) and not is_dropped)  # type: ignore[arg-type]


def _prepared_padding(loader: Any, rows: int | None) -> int:
    """Accelerate deals the last rows to the ranks in turn, and fills up with the first ones."""
    shard = _shard_of(loader)
    if shard is None:
        if not hasattr(loader, "slice_fn") or not rows:
            return 0
        # One rank reads the batches and hands out slices. It has noted the last one's true size.
        return _beyond(loader.remainder, loader.state.process_index, rows)
    if shard.drop_last or not getattr(shard, "even_batches", True):
        return 0
    if shard.batch_size is None:  # Batches of any size are repeated whole.
        left = len(shard.batch_sampler) % shard.num_processes
        return (rows or 1) if 0 < left <= shard.process_index else 0
    each = shard.batch_size // shard.num_processes if shard.split_batches else shard.batch_size
    with untouched(loader):
        if hasattr(shard, "batch_sampler"):
            total = sum(map(len, shard.batch_sampler))
        else:
            total = sum(1 for _ in shard.dataset)
    left = total % (each * shard.num_processes)
    return _beyond(left, shard.process_index, each) if left else 0


def _beyond(left: int, rank: int, each: int) -> int:
    """How many of this rank's `each` places lie beyond the `left` rows that the ranks share."""
    return each - min(max(left - rank * each, 0), each)


def _shard_of(loader: Any) -> Any:
    """The sampler or data set with which Accelerate picks one rank's rows; None if it has none."""
    parts = (getattr(loader, name, None) for name in ("batch_sampler", "sampler", "dataset"))
    return next((part for part in parts if hasattr(part, "process_index")), None)


def _own_sampling(loader: Any, ranks: Ranks) -> Sampling:
    if not isinstance(loader, DataLoader):
        return Sampling()
    shard = _shard_of(loader)
    if isinstance(loader.dataset, IterableDataset):
        return Sampling(dropped=None if (loader if shard is None else shard).drop_last else 0)
    # A BatchSampler may be given in either place.
    batches: Any = loader.batch_sampler if loader.batch_sampler is not None else loader.sampler
    together = 1  # How many batches drop_last keeps or drops as one.
    if shard is not None:
        batches, together = shard.batch_sampler, 1 if shard.split_batches else shard.num_processes
    elif hasattr(loader, "slice_fn") and not getattr(loader, "split_batches", False):
        together = ranks.count
    rows = batches.sampler if isinstance(batches, BatchSampler) else batches
    if isinstance(rows, Iterator):
        return Sampling()  # Looking would use it up.
    counts: Counter[Any] = Counter()
    with untouched(loader), suppress(TypeError):  # An index may be anything.
        for drawn in rows:
            drawn = drawn.tolist() if hasattr(drawn, "tolist") else drawn
            counts.update(drawn if isinstance(drawn, list) else [drawn])
    dropped = undrawn = 0
    if isinstance(batches, BatchSampler) and batches.drop_last:
        dropped = counts.total() % (batches.batch_size * together)
    if counts and isinstance(loader.dataset, Sized) and ranks.count == 1:
        undrawn = max(len(loader.dataset) - len(counts), 0)
    repeats = max(counts.values(), default=1)
    return Sampling(dropped, undrawn, repeats, isinstance(rows, WeightedRandomSampler))
