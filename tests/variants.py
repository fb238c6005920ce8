"""Agents as a researcher might write them, outside the package."""

import os

import torch
from lightning import Callback
from lightning.pytorch.loggers.logger import DummyLogger
from torch import nn

from reform_pl.agents import BC, Losses, ReFORM


class Penalised(ReFORM):
    def build(self):
        super().build()
        self.judge = nn.Sequential(nn.Linear(self.action_dim, 4), nn.Tanh(), nn.Linear(4, 1))

    def draw(self, size, rng):
        return super().draw(size, rng) | {"scale": torch.rand((), generator=rng, device=rng.device)}

    def losses(self, batch, draws):
        total, terms, statistics = super().losses(batch, draws)
        penalty = draws["scale"] * (self.judge(batch.actions) - 1).square().mean()
        return Losses(total + penalty, terms | {"penalty": penalty}, statistics)


class Scaled(BC):
    def losses(self, batch, draws):
        total, terms, statistics = super().losses(batch, draws)
        return Losses(self.scale(total), terms, statistics)


class Annealed(Scaled):
    def scale(self, loss):
        return loss / (1 + self.global_step)


class Branching(Scaled):
    def scale(self, loss):
        return loss if loss > 1 else 2 * loss


class BySeed(Scaled):
    def scale(self, loss):
        return (loss - self.options.seed) ** 2


class LateBySeed(BC):
    """Its seeds' losses are the same at first."""

    def losses(self, batch, draws):
        total, terms, statistics = super().losses(batch, draws)
        return Losses((total - self.options.seed * (draws["step"] > 5)) ** 2, terms, statistics)


class TensorBySeed(Scaled):
    def build(self):
        super().build()
        self.shift = torch.tensor([0.0, self.options.seed])

    def scale(self, loss):
        return (loss - self.shift.to(loss).sum()) ** 2


class Shaken(BC):
    def with_draws(self, batch, rng, step):
        shake = torch.randn(batch.observations.shape, generator=rng, device=rng.device)
        return super().with_draws(batch._replace(observations=batch.observations + shake), rng, step)


class Remembering(BC):
    """Its noise drifts, by a state that it keeps in a tensor and saves by itself."""

    def build(self):
        super().build()
        self.drift = torch.zeros(())

    def draw(self, size, rng):
        self.drift += torch.rand((), generator=rng)
        return {name: draw + self.drift * (name == "bc_noise") for name, draw in super().draw(size, rng).items()}

    def on_save_checkpoint(self, checkpoint):
        super().on_save_checkpoint(checkpoint)
        checkpoint["drift"] = self.drift.clone()

    def on_load_checkpoint(self, checkpoint):
        super().on_load_checkpoint(checkpoint)
        self.drift.copy_(checkpoint["drift"])


class Growing(Scaled):
    """Its losses read a Python number that drawing changes."""

    def build(self):
        super().build()
        self.counts = {"draws": 0}

    def draw(self, size, rng):
        self.counts["draws"] += 1
        return super().draw(size, rng)

    def scale(self, loss):
        return (loss - float(self.counts["draws"] > 5)) ** 2


class Validating(BC):
    def validation_step(self, batch, batch_idx):
        super().validation_step(batch, batch_idx)
        self.log("validation/own", float(self.global_step + batch_idx), batch_size=1)


class Hooked(BC):
    def on_train_batch_end(self, *_):
        self.bc_flow.field.layers[0].bias.data += 0.01


class Diverging(Scaled):
    def build(self):
        super().build()
        self.register_buffer("factor", torch.tensor(torch.nan if self.options.seed == 1 else 1.0))

    def scale(self, loss):
        return self.factor * loss


class Careless(nn.Module):
    """It takes the keywords of our critics, and ignores them."""

    def __init__(self, inputs):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, 2))

    def forward(self, observations, actions, frozen=False, repeats=1):
        return self.layers(torch.cat([observations.repeat_interleave(repeats, 0), actions], -1)).T


class Forgetful(BC):
    def build(self):
        super().build()
        inputs = self.observation_shape[0] + self.action_dim + 1
        layers = [nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.Dropout(0.5), nn.Linear(16, self.action_dim)]
        self.bc_flow.field = nn.Sequential(*layers)


class Scheduled(BC):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), lr=0.1)
        return {"optimizer": optimizer, "lr_scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)}


class Counting(Callback):
    """It changes the weights by its own state, so a run with it resumes exactly only if that is saved in step."""

    def __init__(self, keeps_an_object=False):
        self.state = {"updates": 0, "validations": 0, "other": Callback() if keeps_an_object else None}

    def on_train_batch_end(self, trainer, agent, *_):
        self.state["updates"] += 1
        next(agent.parameters()).data += 1e-3 * (self.state["updates"] + self.state["validations"])

    def on_validation_end(self, trainer, agent):
        self.state["validations"] += float(trainer.callback_metrics["loss/total"])

    def state_dict(self):
        return self.state

    def load_state_dict(self, state):
        self.state = state


class Stumbling(BC):
    class Options(BC.Options):
        every: int = 1

    def losses(self, batch, draws):
        total, terms, statistics = super().losses(batch, draws)
        return Losses(total / (draws["step"] % self.options.every != 1), terms, statistics)


TOLD = []


def _fail_in(stage, key):
    if os.environ.get("FAIL_IN") == stage:
        raise RuntimeError(f"{key} was not accepted")


class Notifying(Callback):
    def __init__(self, token=None, address=None):
        self.key = token or address
        TOLD.append(self.key)
        _fail_in("making", self.key)

    def on_train_start(self, *_):
        _fail_in("training", self.key)


class FailingLogger(DummyLogger):
    def log_hyperparams(self, settings):
        self.seed = settings["seed"]

    def log_metrics(self, metrics, step):
        if self.seed == 0 and step > 2:
            raise ConnectionError("the service is down")


class NotifyingLogger(DummyLogger):
    def __init__(self, token):
        super().__init__()
        self.key = Notifying(token).key

    def log_hyperparams(self, *_):
        _fail_in("training", self.key)
