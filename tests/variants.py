"""Agents as a researcher might write them, outside the package."""

import torch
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


class Hooked(BC):
    def on_train_batch_end(self, *_):
        self.bc_flow.field.layers[0].bias.data += 0.01


class Diverging(Scaled):
    def build(self):
        super().build()
        self.register_buffer("factor", torch.tensor(torch.nan if self.options.seed == 1 else 1.0))

    def scale(self, loss):
        return self.factor * loss
