"""Brings what an earlier release stored to today's form, as it is opened. No other module knows of old releases.

Each function takes the parsed content of one kind of file, and leaves today's own as it is. Nothing is written back.
"""

import hashlib
import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from typing import Any

from reform_pl.utils.ceilings import parsed_json
from reform_pl.utils.errors import UserError
from reform_pl.utils.physics import physics_of

TENSORS_VERSION = 2  # Of checkpoints, and of stages' progress.

Stored = dict[str, Any]

# Options that came after the first release, with the values that say what a run did before them.
_MODEL: Stored = {"angles": [], "differences": [], "frame": [], "points": [], "standardize_values": False}
_MODEL |= {"vision": "impala", "vision_steps": 1500, "camera_nudge": 0.01, "flow_predicts": "velocity", "play": None}
_MODEL |= {"critic_dims": None, "critic_lr": None, "critic_noise": 0.0, "observation_noise": 0.0, "averaging": 0.0}
_MODEL |= {"standardize_actions": False, "contact_features": False, "damp_echoes": False, "bc_steps": 0}
_EVERY_AGENT = {f"model.{key}": value for key, value in _MODEL.items()} | {"algo.backbone": None, "algo.skills": None}
_REFORM = {"algo.max_shift": None, "algo.generator_batch": None}
_N_STEP = {"algo.n_step": None}
_LATER = _EVERY_AGENT | _REFORM | _N_STEP
_CRITICS = {"algo.critics": 2, "algo.pessimism": 0.0, "algo.expectile": None, "algo.candidates": 1}
_IFQL = {"algo.q_agg": "min", "algo.source": "gaussian", "algo.guide": False}
_ONLINE = {"online.focus": 0.0, "online.critics_apart": False, "online.bonus": 0.0, "online.blur": 1.0}

_RENAMED_WEIGHTS = {
    r"^(averaged\.)?units\.": r"\1preprocessor.",
    r"_seams\.seam$": "_angles.cut",
    r"(observation|action)_seams\.": r"\1_angles.",
    r"^lessons\.foresight\.": "auxiliary.prediction.",
    r"^lessons\.": "auxiliary.",
}


def checkpoint(stored: Stored) -> Stored:
    """In place, as Lightning's hook needs it."""
    if stored["format_version"] == 1:
        weights, options = _renamed(stored["state_dict"]), stored["hyper_parameters"]
        # The averaged copy had blank scales of its own, and now shares the agent's.
        weights |= {key: weights[key.removeprefix("averaged.")] for key in weights if "averaged.preprocessor." in key}
        stored["state_dict"] = {key: one for key, one in weights.items() if not key.endswith("skipped_in_a_row")}
        parts = options.pop("parts", None) if len(options["observation_shape"]) == 3 else None
        dataset = {"parts": parts, "schema": options.pop("legend", None)}
        options.setdefault("vision", "impala")
        options["dataset"] = dataset | {"stats": options.pop("envelope", None) or _stats(options, dataset, weights)}
        if progress := stored.get("callbacks", {}).pop("practice", None):
            stored["FineTuningData"] = progress
        if (data := stored.get("run", {}).get("data", {})).get("source") == "collected":
            stored["run"]["data"] = {"physics": "", "revision": 1} | data  # The cache had no folder for each physics.
        stored["format_version"] = TENSORS_VERSION
    if stored["agent"] == "IFQL":
        _unguided(stored["hyper_parameters"])
    weights = _untracked(stored["state_dict"])
    if "wanted.weights" in weights:
        weights["planner.wanted.weights"] = weights.pop("wanted.weights")
    if (unit := weights.get("planner.reward_unit")) is not None and "planner.enough" not in weights:
        weights["planner.enough"] = unit.new_tensor(math.inf)  # A plan for a reward never held still.
        weights["is_increment"] = unit.new_zeros(stored["hyper_parameters"]["action_dim"]).bool()
    if "skill.gaps" in weights and "is_increment" in weights:
        weights.setdefault("handling", 0 * weights["skill.gaps"][:, 0])
    return stored


def _unguided(options: Stored) -> None:
    """IFQL could have a guide. Its critics then learned advantages, with no expectile and no value network."""
    if options.pop("guide", False):
        options["expectile"] = None


def _untracked(weights: Stored) -> Stored:
    """In place. No keypoint kept to its peak."""
    for key in [key for key in weights if re.search(r"(^|encoder\.)cameras\.\d+\.responses\.bias$", key)]:
        weights.setdefault(key.replace("responses.bias", "is_tracking"), weights[key].new_zeros(16).bool())
    return weights


def _renamed(weights: Stored) -> Stored:
    for old, new in _RENAMED_WEIGHTS.items():
        weights = {re.sub(old, new, key): value for key, value in weights.items()}
    return weights


def _stats(options: Stored, dataset: Stored, weights: Stored) -> Stored:
    """The bounds stand in for the actions' range, and three deviations for the states'. No step's size is known."""
    shape, named = (
        options["observation_shape"],
        sum(map(len, (dataset["schema"] or {}).get("observations", {}).values())),
    )
    stack, states = shape[0] // named if named and not dataset["parts"] else 1, []
    has_features = any(options.get(key) for key in ("angles", "differences", "frame", "points"))
    if options["standardize_observations"] and (dataset["parts"] or len(shape) == 1) and not has_features:
        mean, scale = (weights[f"preprocessor.observation_{name}"].view(stack, -1)[0] for name in ("mean", "scale"))
        states = [(mean - 3 * scale).tolist(), (mean + 3 * scale).tolist()]
    actions = [weights[f"preprocessor.action_{end}"][: options["action_dim"]].tolist() for end in ("low", "high")]
    return {"actions": actions, "max_step": [], "states": states, "frame_stack": stack}


def stage_progress(stored: Stored, settings: Stored, checksum: str) -> Stored:
    """Version 1 kept only a hash of its settings and data, so it is held against the run's own."""
    earlier = {key: key == "init" or value for key, value in settings.items() if key != "env.suite"}
    earlier |= {"algo.guide": False} if settings["algo"] == "ifql" else {}
    if isinstance(stored["made_for"], list):  # It lacks the options that came later.
        later = {key: one for key, one in settings.items() if (key, one) in _LATER.items()}
        stored["made_for"][0] = later | stored["made_for"][0]
    if stored["made_for"] == [earlier, checksum]:
        stored["made_for"] = [settings, checksum]
    if stored["format_version"] == 1:
        known = {key: value for key, value in earlier.items() if (key, value) not in _LATER.items()}
        # Which of these the hash left out depends on the algorithm.
        optional = [key for key, value in (_CRITICS | _IFQL).items() if (key, value) in known.items()]
        for left_out in (keys for count in range(len(optional) + 1) for keys in combinations(optional, count)):
            text = json.dumps([{key: known[key] for key in known.keys() - left_out}, checksum], sort_keys=True)
            if hashlib.sha256(text.encode()).hexdigest() == stored["made_for"]:
                stored = stored | {"made_for": [settings, checksum], "weights": _renamed(stored["weights"])}
                break
    _untracked(stored["weights"])
    return _one_coverage(stored)


def _one_coverage(progress: Stored) -> Stored:
    """Each camera had two coverage losses, of eight points each. Theirs are the last weights that Adam knows of."""
    import torch  # Here, so that the workers which collect data start without it.

    weights, adam = progress["weights"], progress["optimizer"]
    keys = [key for key in weights if key.startswith("auxiliary.coverage.")]
    if not keys or len(weights[keys[0]]) != 8:
        return progress
    (group,), count = adam["param_groups"], len(keys) // 2
    numbers = group["params"][-len(keys) :]
    values, states = [weights.pop(key) for key in keys], [adam["state"].pop(number) for number in numbers]
    for place in range(count):
        first = 4 * (place // 2) + place % 2
        weights[keys[place]] = torch.cat([values[first], values[first + 2]])
        moments = {
            name: torch.cat([states[first][name], states[first + 2][name]]) for name in ("exp_avg", "exp_avg_sq")
        }
        adam["state"][numbers[place]] = states[first] | moments
    del group["params"][-count:]
    return progress


def run_config(stored: Stored) -> Stored:
    data, model = stored["data"], _MODEL | stored["model"]
    if stored["algo"]["_target_"] == "reform_pl.agents.IFQL":
        _unguided(stored["algo"])
    if "command" not in stored:  # There were three experiments, which their models tell apart.
        recipes = {"cpu": "pusht" if model["frame"] else "cpu", "small": model["generator_dims"] and "quickstart"}
        stored["command"] = [f"experiment={name}"] if (name := recipes.get(model["name"])) else []
    if "episode_ids" not in data and isinstance(data["path"], str):
        data = data | _lerobot_columns(Path(data["path"]), data)
    return stored | {"model": model, "data": {"repair_spikes": False, "unwrap_angles": False} | data}


def _lerobot_columns(folder: Path, data: Stored) -> Stored:
    """LeRobot's features were joined in sorted order, and a camera with `high` or `low` in its name was not seen."""
    with suppress(OSError, ValueError, KeyError, UserError):
        features = parsed_json((folder / "meta" / "info.json").read_bytes(), folder)["features"]
        images = sorted(key for key in features if features[key]["dtype"] in ("image", "video"))
        columns = {
            field: data["columns"].get(field)
            or sorted(key for key in features.keys() - images if key.startswith(start))
            for field, start in (("observations", "observation"), ("actions", "action"))
        }
        cameras = [key for key in images if not re.search("[._](high|low)$", key)]
        return {
            "columns": data["columns"] | columns,
            "cameras": cameras if data.get("cameras") is None else data["cameras"],
        }
    return {}


def result(stored: Stored, data_settings: Callable[[], Stored]) -> Stored:
    """Its settings left out later options that were at their defaults, and its physics went by MuJoCo's version.

    Until skipped updates were counted, only the run's config had its `data_settings`.
    """
    settings, versions = stored.get("settings"), stored.get("versions")
    if isinstance(settings, dict):
        unstated = _EVERY_AGENT | (_IFQL if stored.get("algo") == "ifql" else {})
        unstated |= _CRITICS | _N_STEP if "algo.q_agg" in unstated | settings else {}
        unstated |= _REFORM if "algo.boundary" in settings else {}
        unstated |= _ONLINE if stored.get("online_steps") else {}
        settings |= {} if "skipped_updates" in stored else data_settings()
        stated = {key.partition(".")[2] for key in settings}
        stored["settings"] = settings | {
            key: one for key, one in unstated.items() if key.partition(".")[2] not in stated
        }
        if stored["settings"].get("algo.guide") is False:
            del stored["settings"]["algo.guide"]
    if "physics" not in stored and isinstance(versions, dict) and "mujoco" in versions:
        with suppress(ValueError):
            stored["physics"] = physics_of(str(versions["mujoco"]))
    return stored


def collection(origin: Stored) -> Stored:
    """How a file was collected."""
    return {"revision": 1} | origin
