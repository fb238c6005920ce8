"""Plans that are told their goal, or read it from the observation."""

import cupboard
import numpy as np
import pytest
import shelf
import torch
from support import refusal, result_of, succeeds

from reform_pl import SafePolicy, UserError, load_policy, load_transitions
from reform_pl.agents.plan.goals import GoalPlanner
from reform_pl.agents.plan.holding import find_increments
from reform_pl.agents.plan.relations import Relations
from reform_pl.agents.plan.survey import survey
from reform_pl.agents.plan.world import Outcome, World
from reform_pl.deploy.serving.session import Session
from reform_pl.evaluation.audit import audit

PLAN = ["train", "experiment=plan", "env=custom", "model.hidden_dims=[64,64,64]", "steps=2", "eval.envs=1"]
PLAN += ["algo.model_steps=400", "device.threads=1"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("plan"), shelf.play()
    np.savez(folder / "log.npz", observations=log["observations"], actions=log["actions"])
    given = [f"data.path={folder}/log.npz", "task=goals", "algo.chunk=1", "algo.skill_steps=7000", "eval.episodes=0"]
    succeeds(*PLAN, *given, f"run_dir={folder}/run")
    return folder / "run"


@pytest.mark.parametrize("goal", [[0, 0, -0.5, 0.4, 1], [0.7, 1, -0.2, 0.65, 0], [0, 0, -0.3, 0.12, 1]])
def test_it_reaches_any_goal_says_so_and_holds_still(run, goal):
    env, policy = shelf.Shelf(), load_policy(run)
    observation = env.reset(seed=0)[0]
    assert not policy.is_done(observation, goal=goal)
    for _ in range(200):
        observation = env.step(policy.act(observation, goal=goal))[0]
        if policy.is_done(observation, goal=goal):
            break
    assert observation[2:] == pytest.approx(goal[2:], abs=0.1)
    later = [env.step(policy.act(env.state, goal=goal))[0] for _ in range(20)][-1]
    assert later[[0, 2, 3, 4]] == pytest.approx(observation[[0, 2, 3, 4]], abs=1e-6)
    assert Session(SafePolicy(policy), 0, 5, None).answer({"observation": later, "goal": goal})["goal_reached"]


def test_what_it_does_depends_on_no_earlier_call(run):
    states, goal = shelf.play(1, 120)["observations"][0, ::8], [0, 0, -0.5, 0.4, 1]
    forward = load_policy(run).act(states, seed=0, goal=goal)
    assert forward == pytest.approx(load_policy(run).act(states[::-1], seed=0, goal=goal)[::-1], abs=1e-6)


def test_the_audit_judges_the_skill_whatever_the_plan_would_choose(run, monkeypatch):
    agent, log = load_policy(run).agent, shelf.play()
    data = load_transitions(log).for_goals().split(0.1)
    good = audit(agent, *data, held_out=True).figures()
    monkeypatch.setattr(agent, "choose", None)
    assert audit(agent, *data, held_out=True).figures() == good
    agent.skill.network.layers[-1].weight.mul_(0.3)
    assert audit(agent, *data, held_out=True).figures()["flagged"]
    assert not good["flagged"], good


def test_it_is_pictured_but_not_exported(run):
    succeeds("evaluate", f"run={run}", "audit=true")
    assert (run / "evaluation-seed0-plan.png").read_bytes().startswith(b"\x89PNG")
    assert "cannot be exported" in refusal("export", f"run={run}")


def test_a_goal_in_the_observation_is_heeded(tmp_path):
    cupboard.write(tmp_path / "log.npz", 40)
    given = [f"data.path={tmp_path}/log.npz", "data.reward=end", "algo.skill_steps=50", "eval.episodes=0"]
    succeeds(*PLAN, *given, f"run_dir={tmp_path}/run")
    agent = load_policy(tmp_path / "run").agent
    scales, spots = agent.preprocessor, torch.tensor([[0.1, 0.1], [0.3, 0.25]])
    states = torch.cat([torch.tensor([0.3, 0.42, 0, 0.2, 0.24, 0.54, 0.5, 0.2]).expand(2, -1), spots], 1)
    (part, goal), _ = agent.choose(scales.encode_observations(states))
    assert part.argmax(1).tolist() == [1, 1]
    torch.testing.assert_close(
        scales.observation_mean[4:6] + scales.observation_scale[4:6] * goal[:, 1:3], spots, atol=0.01, rtol=0
    )
    assert result_of(tmp_path / "run")["task"] == 1


def test_a_logs_task_is_heeded_or_the_log_is_refused(tmp_path):
    log, places = shelf.play(), np.tile([-0.7, -0.3], 12)[:, None]
    log["task"] = np.where(places < -0.5, "far", "near").repeat(500, 1)
    lefts = log["observations"][:, 1:, 2]
    with pytest.raises(UserError, match="where each task puts the parts"):
        survey(load_transitions(log))
    np.savez(tmp_path / "log.npz", **log | {"rewards": -1.0 * (abs(lefts - places) > 0.05)})
    given = [f"data.path={tmp_path}/log.npz", "algo.skill_steps=50", "eval.episodes=0"]
    succeeds(*PLAN, *given, f"run_dir={tmp_path}/run")
    policy = load_policy(tmp_path / "run")
    states = [[0, 0, -0.7, 0.4, 1], [0, 0, -0.3, 0.4, 1]]
    assert [policy.is_done(states, task=task).tolist() for task in ("far", "near")] == [[True, False], [False, True]]


def test_a_part_is_not_put_where_the_log_only_has_it_carried():
    """A cup stands on a tray at 0, and goes along when the tray is pushed in to 2."""

    class Tray:
        carries, logged_part = torch.tensor([[0.0, 0], [1, 0]]), torch.eye(2).repeat_interleave(2, 0)
        logged_world = torch.tensor([[-2.0, 0], [0, 0], [2, 2], [0, 0]])

        def __call__(self, world, outcome):
            change = planner.world.change(world, outcome)
            change[:, 0] += change[:, 1] * (world[:, 0] == world[:, 1])
            return torch.zeros(len(world)), world + change

        def interruption(self, observations):
            return torch.zeros(1, 2)

    planner = GoalPlanner(World(((0,), (1,)), roams=False), ())
    planner.solve(Tray())
    (_, goal), _ = planner(Tray(), torch.tensor([[-2.0, 2]]), torch.tensor([[2.0, 2]]))
    assert not goal.any()  # The cup and the tray are first to meet at 0.


def test_only_a_rate_is_held_at_zero():
    rng = np.random.default_rng(0)
    rates, pushes = rng.normal(size=(2, 2000))
    target = np.sin(np.arange(2000) / 50)
    states = np.column_stack([rates.cumsum(), target, pushes.cumsum()])
    actions = np.column_stack([rates, target, pushes + 3])[1:]  # The last bears a load.
    log = {"observations": states, "actions": actions}
    assert find_increments(load_transitions(log, skip_checks=["copied_states"])).tolist() == [True, False, False]


def test_rules_of_stacking_carry_over_to_a_level_that_was_never_built():
    """Blocks on a line, as (x, level). No logged tower has more than three."""
    rng, blocks, worlds = np.random.default_rng(0), [[x, 0] for x in (-1.5, -0.5, 0.5, 1.5)], []
    while len(worlds) < 2000:
        worlds.append(np.ravel(blocks))
        tops = [number for number, (x, level) in enumerate(blocks) if [x, level + 1] not in blocks]
        mover, base = rng.choice(tops, 2, replace=False)
        place = [blocks[base][0], blocks[base][1] + 1]
        if rng.random() < 0.5 or place[1] > 2:
            place = [next(x for x in rng.uniform(-2, 2, 99) if all(abs(x - one[0]) > 0.4 for one in blocks)), 0]
        blocks[mover] = place
    worlds, rng = torch.tensor(np.array(worlds)).float(), torch.Generator().manual_seed(0)
    torch.manual_seed(0)
    relations = Relations(World(((0, 1), (2, 3), (4, 5), (6, 7)), roams=False))
    relations.slots.copy_(torch.eye(2).repeat(4, 1))
    optimizer = torch.optim.Adam(relations.parameters(), 4e-3)
    for rows in torch.randint(len(worlds) - 1, (300, 96), generator=rng):
        sum(relations.losses(worlds[rows], worlds[rows + 1], relations.draw(96, rng)).values()).backward()
        optimizer.step()
        optimizer.zero_grad()

    def cost(blocks, mover, place):
        outcome = Outcome(torch.eye(4)[[mover]], torch.tensor(place * 4).float()[None])
        return relations(torch.tensor(blocks).float().view(1, -1), outcome).item()

    tower, stump = [[0, 0], [0, 1], [0, 2], [1, 0]], [[0, 0], [-1, 0], [-1, 1], [1, 0]]
    assert cost(tower, 2, [-1, 0]) == cost(stump, 3, [0, 1]) == 0
    for wrong in [(tower, 1, [-1, 0]), (tower, 3, [0, 1]), (stump, 3, [0, 2]), (stump, 3, [0, 3]), (stump, 3, [0, 0])]:
        assert cost(*wrong) > 2 + cost(tower, 3, [0, 3]), wrong
