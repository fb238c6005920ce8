from itertools import islice

import numpy as np
import torch
from scipy import stats
from support import assert_identical, random_transitions

from reform_pl import TransitionsDataModule


def batches(data, count, **options):
    return list(islice(TransitionsDataModule(data, **options).train_dataloader(), count))


def test_a_batch_holds_whole_rows_drawn_uniformly():
    data = random_transitions()
    row_of = {reward: row for row, reward in enumerate(data.rewards.tolist())}
    counts = np.zeros(len(data))
    for batch in batches(data, 30):
        rows = [row_of[reward] for reward in batch.rewards.tolist()]
        np.add.at(counts, rows, 1)
        for field, values in zip(batch._fields, batch.tensors, strict=False):
            np.testing.assert_array_equal(values, getattr(data, field)[rows])
    assert stats.chisquare(counts).pvalue > 1e-3


def test_batches_follow_from_the_seed():
    data = random_transitions()
    first = batches(data, 2, seed=0)
    assert_identical(batches(data, 2, seed=0), first)
    assert not torch.equal(first[0].rewards, first[1].rewards)
    assert all(not torch.equal(batches(data, 1, seed=1)[0].rewards, batch.rewards) for batch in first)


def test_validation_takes_whole_episodes():
    data = random_transitions(episodes=10, length=7)
    train, validation = data.split(0.2)
    assert (train.episodes, len(train), validation.episodes, len(validation)) == (8, 56, 2, 14)
    assert not {*train.state_index, *train.state_index + 1} & {*validation.state_index, *validation.state_index + 1}
    assert data.split(0.04) == (data, None)
