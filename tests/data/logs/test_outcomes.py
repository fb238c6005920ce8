"""Only an episode that succeeded ends in success, and only a terminal state ends value."""

import h5py
import numpy as np
import pandas as pd
import pytest
from recordings import refusal_of

from reform_pl import load_transitions

EPISODE, STEP = np.divmod(np.arange(120), 12)
LAST, FAILED = STEP == 11, np.isin(EPISODE, [2, 5, 6])
LOG = {"obs": EPISODE + STEP / 20, "action": np.sin(np.arange(120.0)), "episode": EPISODE}
SUCCESSES = [0, 1, 3, 4, 7, 8, 9]


def successes(data):
    assert ((data.rewards == 0) == (data.masks == 0)).all()
    return data.observations[data.masks == 0, 0].astype(int).tolist()


@pytest.mark.parametrize(
    "marks",
    [
        {"success": ~FAILED},
        {"is_success": LAST & ~FAILED},
        {"info/success": (LAST & ~FAILED).astype(float)},
        {"failed": FAILED},
        {"outcome": np.where(FAILED, "Failure", "success")},
        {"truncated": LAST & FAILED},
        {"terminated": LAST & ~FAILED},
        {"done": LAST, "TimeLimit.truncated": LAST & FAILED},
    ],
    ids=lambda marks: "+".join(marks),
)
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_every_mark_of_failure_or_truncation_is_heeded(marks, kind, tmp_path, caplog):
    getattr(pd.DataFrame(LOG | marks), f"to_{kind}")(path := tmp_path / f"log.{kind}")
    assert successes(load_transitions(path, reward="end")) == SUCCESSES
    assert "3 of 10 episodes" in caplog.text
    assert len(successes(load_transitions(path, reward="end", skip_checks=["failures"]))) == 10


@pytest.mark.parametrize("reward", ["end", "success"])
@pytest.mark.parametrize("written", [bool, int, lambda said: str(said).upper()])
def test_an_hdf5_groups_attribute(reward, written, tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for episode in range(10):
            group = file.create_group(f"data/demo_{episode}")
            group["obs"], group["actions"] = (LOG[key][episode == EPISODE, None] for key in ("obs", "action"))
            group.attrs["success"] = written(episode in SUCCESSES)
    assert successes(load_transitions(tmp_path / "log.h5", reward=reward)) == SUCCESSES


def test_a_log_with_no_success_or_an_unknown_verdict_is_refused():
    assert "no episode of this log has any" in refusal_of(LOG | {"success": LAST & False}, reward="end")
    assert "'partly'" in refusal_of(LOG | {"outcome": np.where(FAILED, "partly", "success")}, reward="end")


def test_done_at_the_same_step_of_every_episode_is_a_time_limit():
    log = {"obs": LOG["obs"], "action": LOG["action"], "reward": np.cos(np.arange(120.0)), "done": LAST}
    data = load_transitions(log)
    assert (len(data), data.episodes, data.masks.min()) == (110, 10, 1)
    early = np.flatnonzero(~((EPISODE == 4) & (STEP > 6)))
    data = load_transitions({key: one[early] for key, one in (log | {"done": LAST | (np.arange(120) == 54)}).items()})
    assert data.observations[data.masks == 0, 0] == pytest.approx([4.3])
    assert (load_transitions(log | {"reward": 1.0 * LAST}).masks == 0).sum() == 10  # Something was reached there.
