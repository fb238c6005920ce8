"""A policy that sees stacked frames, given one frame at a time."""

from dataclasses import replace

import numpy as np
import pytest
from arm import arm_log, pose
from support import agent_for

from reform_pl import Policy, SafePolicy, UserError, load_transitions
from reform_pl.deploy.serving.session import Session

DATA = replace(load_transitions(arm_log()), frame_stack=3)
POSES = [pose(1 + step / 50) for step in range(6)]
FRAMES = np.float32([list(one.values()) for one in POSES])


@pytest.fixture
def watched(monkeypatch):
    seen, act = [], Policy.act
    monkeypatch.setattr(
        Policy, "act", lambda self, one, *more, **named: seen.append(one) or act(self, one, *more, **named)
    )
    return seen, lambda chunk: SafePolicy(Policy(agent_for("bc", DATA, f"algo.chunk={chunk}")))


@pytest.mark.parametrize("frames", [POSES, FRAMES], ids=["dicts", "arrays"])
def test_the_stacks_are_those_of_training(watched, frames):
    seen, safe = watched[0], watched[1](1)
    for frame in frames[:4]:
        safe.act(frame)
    safe.reset()
    safe.act(frames[5])
    np.testing.assert_array_equal(seen, FRAMES[[[0, 0, 0], [0, 0, 1], [0, 1, 2], [1, 2, 3], [5, 5, 5]]].reshape(5, -1))


def test_frames_that_a_chunk_has_skipped_are_asked_for(watched):
    seen, session = watched[0], Session(watched[1](4), 0, 5, None)
    for step in range(5):
        session.answer(POSES[step] | {"wanted": step % 4 == 0})
    np.testing.assert_array_equal(seen[1], FRAMES[2:5].ravel())
    with pytest.raises(UserError, match="has missed"):
        session.answer(dict(POSES[5]))
    for _ in range(2):
        session.answer({"observation": FRAMES[:3].ravel()})
    np.testing.assert_array_equal(seen[-1], FRAMES[:3].ravel())
