import numpy as np
import pytest
import torch

import lno_lightning as lno
from lno_lightning.data.splits import split


def decays(runs, steps):
    t = np.arange(steps + 1.0)[:, None]
    u = [p + np.exp(-t / 30) * np.ones(4) for p in range(runs)]
    return lno.Trajectories.from_arrays(u, np.arange(4.0), 1.0, np.arange(runs))


@pytest.mark.parametrize(("runs", "steps"), [(1, 250), (5, 3000), (40, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_few_runs_are_split_in_time_with_gaps(runs, steps, seed):
    splits = split(decays(runs, steps), seed)
    parts = [splits.train, splits.validation, splits.test]
    used = [set(torch.cat([part.index, part.index + 1]).tolist()) for part in parts]
    assert sum(map(len, used)) == len(set.union(*used))  # no snapshot serves two of them
    assert len(splits.train.parameter.unique()) == runs
    assert len(splits.train) > 0.6 * runs * steps and min(map(len, parts)) > 0
    assert not (splits.test.index % (steps + 1) == 0).any()


def test_many_runs_stay_whole():
    splits = split(decays(100, 40))
    assert [len(part) for part in (splits.train, splits.validation, splits.test)] == [
        81 * 40,
        9 * 40,
        10 * 40,
    ]


def test_one_short_run_is_refused():
    with pytest.raises(lno.InputError, match="record for longer"):
        split(decays(1, 10))
