"""A run's checkpoints, and the agents in them."""

from pathlib import Path
from typing import Any

from reform_pl.agents import Agent
from reform_pl.agents.actor_critic import ActorCritic
from reform_pl.utils.errors import UserError
from reform_pl.utils.validation import Checked, Repeats

LAST_CHECKPOINT = Path("checkpoints", "last.ckpt")


def find_checkpoint(run: Path) -> Path:
    """`run` is a run folder or a checkpoint file."""
    run = run.expanduser()
    path = run / LAST_CHECKPOINT if run.is_dir() else run
    if not path.is_file():
        raise UserError(f"There is no checkpoint at {path}. Name the folder of a run that has saved one, or the file.")
    return path


def kept_checkpoint(run: Path, step: int) -> Path:
    return (run / LAST_CHECKPOINT).with_name(f"step-{step:08}.ckpt")


def checkpoints_of(run: Path) -> list[Path]:
    """Those that a run folder has kept, oldest first, and then its last."""
    return [*sorted((run / LAST_CHECKPOINT.parent).glob("step-*.ckpt")), find_checkpoint(run)]


def agent_from(checkpoint: dict[str, Any], path: Path, candidates: int | None = None, **unstored: Any) -> Agent:
    """The agent, frozen for acting."""
    try:
        agent = Agent.from_checkpoint(checkpoint, **unstored).eval().requires_grad_(False)
    except (KeyError, TypeError, RuntimeError) as error:
        raise UserError(f"{path} does not hold a whole agent: {str(error).splitlines()[0]}") from error
    if candidates is not None and isinstance(agent, ActorCritic):
        agent.choose_among(_Acting.parse({"candidates": candidates}).candidates)
    elif candidates not in (None, 1):
        raise UserError(f"candidates={candidates} needs a critic to choose with, and {agent.kind()} has none.")
    return agent


class _Acting(Checked):
    candidates: Repeats
