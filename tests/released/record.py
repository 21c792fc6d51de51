"""Record the files of the checkpoint format that the imported torch_sdd writes.

Run `python -m tests.released.record` once, at the release that brings a new format.
"""

import os
import pickle
import shutil
import tempfile
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict

from tests.released.problems import PROBLEMS, archive, reports, routes, weights


def record(name, problem):
    """Write one problem's files into a new folder called `name`."""
    folder = Path(name)
    folder.mkdir()
    model, opt = problem.build()
    problem.train(model, opt, range(problem.before))
    opt.zero_grad()
    torch.save(opt.state_dict(), folder / "state_dict")
    (folder / "pickle").write_bytes(pickle.dumps((model, opt), protocol=4))
    expected = reports(opt) | {"weights": weights(model)}
    for route in routes(name):
        if route == "torch.save":
            torch.save((model, opt), folder / route)
        elif route in ("distributed", "flattened"):
            options = StateDictOptions(flatten_optimizer_state_dict=route == "flattened")
            state = get_optimizer_state_dict(model, opt, options=options)
            dcp.save(state, checkpoint_id=folder / route)
    expected["next weights"] = problem.train(model, opt, problem.next_steps)
    torch.save(expected, folder / "expected")


def main():
    _, opt = PROBLEMS["sdd"].build()
    target = archive(opt.state_dict()["param_groups"][0]["torch_sdd_version"]).resolve()
    if target.exists():
        raise SystemExit(f"{target.name} exists, and a released format is never recorded again.")
    home = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # A distributed checkpoint holds the path that it was given.
        try:
            for name, problem in PROBLEMS.items():
                record(name, problem)
        finally:
            os.chdir(home)
        shutil.make_archive(str(target.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    main()
