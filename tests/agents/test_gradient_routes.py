import pytest
import torch
from support import agent_for, random_transitions

from reform_pl import TransitionsDataModule

CLONING = {"critic": {"critic"}, "bc_flow": {"bc_flow"}}
TRAINS = {
    "reform": CLONING | {"distill": {"one_step"}, "q": {"noise_generator"}},
    "reform-mlp": CLONING | {"distill": {"one_step"}, "q": {"noise_generator"}},
    "reform-gaussian": CLONING | {"distill": {"one_step"}, "q": {"noise_generator"}},
    "reform-nodistill": CLONING | {"q": {"noise_generator"}},
    "fql": CLONING | {"distill": {"one_step"}, "q": {"one_step"}},
    "ifql": CLONING | {"value": {"value"}},
    "dsrl": CLONING | {"noise": {"noise_generator"}, "temperature": {"log_temperature"}},
    "laser": CLONING | {"reference_flow": {"reference_flow"}, "adjoint": {"noise_generator"}},
    "qc": CLONING,
    "bc": {"bc_flow": {"bc_flow"}},
}


@pytest.mark.parametrize("algo", TRAINS)
def test_which_networks_each_loss_trains(algo):
    data = random_transitions()
    agent = agent_for(algo, data)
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
