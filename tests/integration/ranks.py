"""Two gloo processes on the loopback interface, which stay up from one test to the next."""

import importlib
import multiprocessing
import os
import sys
import tempfile
import traceback
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path

import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
TIMEOUT = 180  # Seconds.


def _serve(rank, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store, timedelta(seconds=TIMEOUT), world_size=2, rank=rank)
    while True:
        module, name, arguments = pipe.recv()
        try:
            getattr(importlib.import_module(module), name)(**arguments, rank=rank)
            pipe.send(None)
        except BaseException:
            pipe.send(f"On rank {rank}:\n{traceback.format_exc()}")


class Pair:
    def __init__(self):
        self._processes, self._pipes = [], []

    def run(self, function, arguments):
        """Call `function` on both ranks. Returns the first failure's text, or None."""
        if not self._processes:
            self._start()
        for pipe in self._pipes:
            pipe.send((function.__module__, function.__name__, arguments))
        busy = list(self._pipes)
        while busy:
            ready = wait(busy, TIMEOUT)
            failure = ready[0].recv() if ready else f"The ranks hung for {TIMEOUT} s."
            if failure:
                self.stop()  # The other rank may be waiting in a collective.
                return failure
            busy.remove(ready[0])
        return None

    def stop(self):
        for process in self._processes:
            process.kill()
            process.join()
        if self._processes:
            self._folder.cleanup()
        self._processes, self._pipes = [], []

    def _start(self):
        context = multiprocessing.get_context("spawn")
        self._folder = tempfile.TemporaryDirectory()
        store = (Path(self._folder.name) / "store").as_uri()
        for rank in range(2):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(rank, store, theirs), daemon=True)
            process.start()
            self._processes.append(process)
            self._pipes.append(ours)


def from_each_rank(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


class Operations(TorchDispatchMode):
    """Records the name of every operation that torch dispatches."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(str(function))
        return function(*args, **(kwargs or {}))

    def count(self, word):
        return sum(word in name for name in self.names)
