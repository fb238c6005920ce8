"""Which update comes when. Updates are counted from the start of offline training."""

import math
from dataclasses import dataclass

from reform_pl.config.settings import OnlineSettings


@dataclass(frozen=True)
class Schedule:
    offline: int  # Updates.
    online: OnlineSettings

    @property
    def last(self) -> int:
        return self.offline + math.ceil(self.online.steps * self.online.updates_per_step)

    def allowed_by(self, env_steps: int) -> int:
        """How many updates are made before more steps than these are played."""
        earned = self.offline + math.floor(env_steps * self.online.updates_per_step)
        return self.last if env_steps >= self.online.steps else earned

    def evaluates_at(self, update: int) -> bool:
        every = math.ceil(self.online.eval_every * self.online.updates_per_step)
        due = update > self.offline and every > 0 and (update - self.offline) % every == 0
        return due or update in (self.offline, self.last)
