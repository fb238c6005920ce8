"""The policy, as LeRobot's commands call it."""

from collections import deque
from dataclasses import replace
from typing import Any, NoReturn

import torch
from lerobot.policies.pretrained import PreTrainedPolicy
from torch import Tensor

from lerobot_policy_reform.configuration_reform import NOT_TRAINED_HERE, ReformConfig
from lerobot_policy_reform.graph import Graph


class ReformPolicy(PreTrainedPolicy):
    config_class = ReformConfig
    name = "reform"

    def __init__(self, config: ReformConfig, **_: Any) -> None:
        super().__init__(config)
        config.validate_features()
        # As a weight, the file goes wherever LeRobot saves or fetches a policy.
        self.register_buffer("graph", torch.zeros(config.graph_bytes, dtype=torch.uint8))
        self.register_load_state_dict_post_hook(ReformPolicy._open_graph)
        self.reset()

    def _open_graph(self, _: Any) -> None:
        shapes = {key: feature.shape for key, feature in self.config.input_features.items()}
        self._run = Graph(self.graph.numpy(force=True).tobytes(), shapes)

    def reset(self) -> None:
        self._action_queue: deque[Tensor] = deque()

    def validate_chunk_input_features(self, features: tuple[Any, ...]) -> None:
        """Remote inference asks this. Pictures of any size will do, since they are resized here."""
        sizes = {key: feature.shape[1:] for key, feature in self.config.input_features.items()}
        as_logged = [
            replace(one, shape=(*sizes[one.name], one.shape[2])) if one.kind == "rgb" and one.name in sizes else one
            for one in features
        ]
        super().validate_chunk_input_features(tuple(as_logged))

    def predict_action_chunk(self, batch: dict[str, Tensor], *, noise: Tensor | None = None) -> Tensor:
        """[batch, chunk_size, action_dim], in the log's units."""
        return self._run(batch, noise).to(self.graph.device)

    def select_action(self, batch: dict[str, Tensor], *, noise: Tensor | None = None) -> Tensor:
        if not self._action_queue:
            self._action_queue.extend(
                self.predict_action_chunk(batch, noise=noise).unbind(1)[: self.config.n_action_steps]
            )
        return self._action_queue.popleft()

    def get_optim_params(self) -> NoReturn:
        raise NotImplementedError(NOT_TRAINED_HERE)

    def forward(self, batch: dict[str, Tensor]) -> NoReturn:
        raise NotImplementedError(NOT_TRAINED_HERE)
