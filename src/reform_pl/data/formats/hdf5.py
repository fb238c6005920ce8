"""HDF5 files, read header first, and the layouts that keep each episode apart: robomimic, ManiSkill and others."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from reform_pl.data.formats.arrays import Arrays, Extended, InMemory, Log, Notes, Renamed, block_slices
from reform_pl.data.formats.fields import verdict_field
from reform_pl.utils import ceilings
from reform_pl.utils.errors import UserError
from reform_pl.utils.memory import Header, require_memory

_GROUP = re.compile(r"(?P<episode>(?:data/)?(?:demo|traj|trajectory|episode)_?(?P<number>\d+))/(?P<key>.+)")
_D3RLPY = re.compile(r"(?P<key>observations|actions|rewards|terminated)_(?P<number>\d+)(?P<part>_\d+)?")


class Hdf5File:
    """The arrays of a file, by their paths within it. An array is read each time that it is looked up.

    A group's attribute that tells of success or failure is among them, as `GROUP/attrs/NAME`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.headers: dict[str, Header] = {}
        self._verdicts: dict[str, np.ndarray] = {}
        with self._open() as file:
            self._note("", file)
            file.visititems(self._note)

    def _note(self, name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            self.headers[name] = Header(item.shape, item.dtype)
        elif isinstance(item, h5py.Group):
            ceilings.require_at_most(ceilings.NESTING, name.count("/"), "levels of nesting", self.path)
            for attribute in filter(verdict_field, item.attrs):
                key, value = f"{name}/attrs/{attribute}".lstrip("/"), np.array(item.attrs[attribute])
                if value.size == 1:
                    self._verdicts[key], self.headers[key] = value.reshape(()), Header((), value.dtype)

    def __getitem__(self, key: str) -> np.ndarray:
        if key in self._verdicts:
            return self._verdicts[key]
        with self._open() as file:
            return file[key][...]

    def blocks(self, key: str) -> Iterator[np.ndarray]:
        with self._open() as file:
            for rows in block_slices(self.headers[key]):
                yield file[key][rows]

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        try:
            with ExitStack() as stack:
                try:  # Without locking, which read-only and network file systems refuse.
                    file = h5py.File(self.path, "r", locking=False)
                except OSError:  # HDF5 refuses a file that this process has open in another way, as a notebook may.
                    file = h5py.File(stack.enter_context(self.path.open("rb")), "r")
                yield stack.enter_context(file)
        except (OSError, RuntimeError) as error:
            raise UserError.damaged(self.path, error) from error


def read_groups(arrays: Arrays, path: Path) -> Log | None:
    """`data/demo_N/KEY` or `traj_N/KEY`. None if the file has no such groups."""
    groups: dict[str, dict[str, str]] = {}
    for match in sorted(filter(None, map(_GROUP.fullmatch, arrays.headers)), key=lambda match: int(match["number"])):
        groups.setdefault(match["episode"], {})[match["key"]] = match.string
    if not groups:
        return None
    keys = next(iter(groups.values()))
    observed = any(key.partition("/")[0] == "obs" for key in keys)
    if not observed and any(key.startswith("env_states") for key in keys):
        raise UserError(
            f"{path} has actions and the simulator's states, but no observations, as ManiSkill's downloads do. Replay "
            "it with mani_skill.trajectory.replay_trajectory --save-traj -o state, and use the file that this writes."
        )
    if observed:  # robomimic's `states` are the simulator's, which a policy does not see.
        groups = {
            episode: {re.sub("^states", "simulator_states", key): name for key, name in names.items()}
            for episode, names in groups.items()
        }
    pieces: dict[str, Arrays] = {f"{path}, {episode}": Renamed(arrays, names) for episode, names in groups.items()}
    masks = {
        key.removeprefix("mask/"): set(arrays[key].astype(bytes).flat)
        for key, header in arrays.headers.items()
        if key.startswith("mask/") and header.dtype.kind in "SO"
    }
    notes = {
        name: Notes(masks=[mask for mask, demos in masks.items() if group.removeprefix("data/").encode() in demos])
        for name, group in zip(pieces, groups, strict=True)
    }
    return Log("a group for each episode", pieces, pieces_are_episodes=True, notes=notes)


def read_d3rlpy(arrays: Arrays, path: Path) -> Log | None:
    """`observations_N` and so on, where N is the episode. None if the file is not d3rlpy 2's."""
    if "num_episodes" not in arrays.headers or "actions_0" not in arrays.headers:
        return None
    episodes: dict[int, dict[str, str]] = {}
    for match in filter(None, map(_D3RLPY.fullmatch, arrays.headers)):
        episodes.setdefault(int(match["number"]), {})[match["key"] + (match["part"] or "")] = match.string
    pieces: dict[str, Arrays] = {}
    for number, names in sorted(episodes.items()):
        if not {"actions", "terminated"} <= names.keys():
            raise UserError(f"{path} is incomplete: episode {number} has only {', '.join(names)}. Dump it again.")
        terminals = np.zeros(arrays.headers[names["actions"]].shape[0], bool)
        terminals[-1:] = arrays[names["terminated"]]
        pieces[f"{path}, episode {number}"] = Extended(Renamed(arrays, names), terminated=terminals)
    return Log("d3rlpy 2", pieces, pieces_are_episodes=True)


def read_imitation(arrays: Arrays, path: Path) -> Log | None:
    """`indices` splits `acts` and `rews`, and each episode has one more of `obs`. None if the file is not so."""
    if not {"obs", "acts", "indices", "terminal"} <= arrays.headers.keys():
        return None
    keys = [key for key in ("obs", "acts", "rews") if key in arrays.headers]
    require_memory([arrays.headers[key] for key in (*keys, "indices", "terminal")], path, copies=True)
    columns, splits, ends = {key: arrays[key] for key in keys}, arrays["indices"].ravel(), arrays["terminal"].ravel()
    steps = len(columns["acts"])
    is_rising = splits.dtype.kind in "iu" and (np.diff(splits.astype(int), prepend=0, append=steps) > 0).all()
    if (len(splits) and not is_rising) or len(ends) != len(splits) + 1 or len(columns["obs"]) != steps + len(ends):
        raise UserError(
            f"{path}: indices must split its {steps:,} acts into episodes, each with one terminal and one more obs."
        )
    splits = splits.astype(int)
    parts = {key: np.split(columns[key], splits + (key == "obs") * np.arange(1, len(ends))) for key in keys}
    pieces: dict[str, Arrays] = {}
    for number, is_terminal in enumerate(ends):
        episode = {key: parts[key][number] for key in keys}
        last = np.arange(len(episode["acts"])) == len(episode["acts"]) - 1
        pieces[f"{path}, episode {number}"] = InMemory(episode | {"terminal": last & bool(is_terminal)})
    return Log("imitation's trajectories", pieces, pieces_are_episodes=True)
