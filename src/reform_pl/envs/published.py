"""A benchmark with official files, and with experts that can collect their like where those cannot be had."""

import logging
from abc import abstractmethod
from pathlib import Path
from typing import Any

from reform_pl.envs.settings import DataSettings
from reform_pl.envs.suite import Record, Suite
from reform_pl.storage.download import DownloadError
from reform_pl.utils.errors import UserError

log = logging.getLogger(__name__)

USUAL_EPISODES = 1000


class PublishedSuite(Suite):
    can_collect = has_official = True
    has_experts = True
    dataset: str

    @abstractmethod
    def official_path(self, data: DataSettings) -> Path:
        """Where the official file or folder belongs."""

    @abstractmethod
    def download(self, data: DataSettings) -> None:
        """Whatever of it is not there yet."""

    @abstractmethod
    def cached_path(self, data: DataSettings, episodes: int, **made_by: Any) -> Path:
        """Of collected data. `made_by` is its `physics` and its recipe's `revision`, if they are not today's."""

    @abstractmethod
    def collect(self, path: Path, episodes: int, seed: int, workers: int | None, **more: Any) -> None:
        """Unless `path` holds these episodes already."""

    def episodes_in(self, began_on: Record) -> int | None:
        """Of a run's collected data, where its record tells."""
        return None

    def describe(self, data: DataSettings) -> str:
        if data.paths or data.source == "collect" or self.official_path(data).exists():
            return super().describe(data)
        return "official data to be downloaded" + ", or else collected data" * (
            data.source == "auto" and self.has_experts
        )

    def find(self, data: DataSettings, began_on: Record | None) -> Path:
        """The official data or the collected, after any downloading or collecting."""
        fallback = data.fallback_episodes or USUAL_EPISODES
        if data.source == "collect":
            return self._collected(data, data.episodes or USUAL_EPISODES, began_on)
        if began_on and data.source == "auto" and began_on["source"] == "collected":
            log.info("This run began on collected data, not the official dataset, and continues on it.")
            return self._collected(data, data.episodes or self.episodes_in(began_on) or fallback, began_on)
        if self.must_collect(data, may_collect=data.source == "auto" and not began_on):
            return self._collected(data, data.episodes or fallback, began_on)
        if not began_on and (data.episodes or data.seed):
            raise UserError(
                f"data.{'episodes' if data.episodes else 'seed'} is for collected data, and the official dataset "
                "would be used. Add data.source=collect, or remove it."
            )
        return self.official_path(data)

    def must_collect(self, data: DataSettings, may_collect: bool = True) -> bool:
        """Whether the official files cannot be had. If they can, they are now there."""
        try:
            self.download(data)
        except DownloadError as error:
            if not (may_collect and self.has_experts):
                other = "use data.source=collect" if self.has_experts else "give data.path (no oracle can make it)"
                raise UserError(
                    f"{error}\nPut the official file there, set data.url to a mirror, or {other}."
                ) from error
            log.warning(
                "%s\nUsing %s episodes collected here instead. Results say so, and are not the official dataset's. "
                "data.source=official refuses this.",
                *(error, f"{data.episodes or data.fallback_episodes or USUAL_EPISODES:,}"),
            )
            return True
        return False

    def _collected(self, data: DataSettings, episodes: int, began_on: Record | None) -> Path:
        made_by = {key: began_on[key] for key in ("physics", "revision") if began_on and key in began_on}
        if (own := self.cached_path(data, episodes, **made_by)) == self.cached_path(data, episodes):
            self.collect(own, episodes, data.seed, data.workers)
        elif not own.exists():
            raise UserError(
                f"This run's data was collected under other physics or by another recipe, and {own} is gone. "
                "Name a copy in data.path."
            )
        return own
