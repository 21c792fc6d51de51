"""The trainer's landing on two ranks."""

import pytest
import torch

from tests.huggingface import scorer
from tests.integration.ranks import from_each_rank
from tests.integration.test_accelerate_on_ranks import Stream, launched


@pytest.mark.filterwarnings("error::torch_sdd.ConstraintWarning")
@pytest.mark.parametrize("form", [list, Stream])
@pytest.mark.parametrize("weight", [scorer.OUTSIDE, scorer.INSIDE])
def test_two_ranks_land_on_the_same_weights(rank, weight, form, tmp_path):
    rows = scorer.people(403)  # So the last batches are padded.
    with launched(rank):
        trainer = scorer.jolted(tmp_path, weight, form(rows))
        trainer.train()
    assert 0.28 <= scorer.true_gap(trainer.model, rows) <= 0.3
    assert torch.equal(*from_each_rank(trainer.model.weight.detach()))
