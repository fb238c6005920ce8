import pytest
import torch
from support import random_transitions, settings_for

from reform_pl import TransitionsDataModule
from reform_pl.config.build import agent_class, agent_options

CLONING = {"critic": {"critic"}, "bc_flow": {"bc_flow"}}
TRAINS = {
    "reform": CLONING | {"distill": {"one_step"}, "q": {"noise_generator"}},
}


@pytest.mark.parametrize("algo", TRAINS)
def test_which_networks_each_loss_trains(algo):
    settings = settings_for(f"algo={algo}", "model.hidden_dims=[8,8]")
    data = random_transitions()
    agent = agent_class(settings).from_data(data, **agent_options(settings))
    batch = next(iter(TransitionsDataModule(data).train_dataloader()))
    terms = agent.losses(batch, agent.draw(256, torch.Generator().manual_seed(0))).terms

    trained = {}
    for name, loss in terms.items():
        agent.zero_grad()
        loss.backward(retain_graph=True)
        trained[name] = {
            key.split(".")[0] for key, p in agent.named_parameters() if p.grad is not None and p.grad.any()
        }

    assert trained == TRAINS[algo]
