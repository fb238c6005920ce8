"""The graph scales its own input and output, so nothing here normalises."""

from typing import Any

from lerobot.processor import make_default_policy_processor_steps, make_policy_processor_pipelines

from lerobot_policy_reform.configuration_reform import ReformConfig


def make_reform_pre_post_processors(config: ReformConfig, dataset_stats: Any = None) -> Any:
    steps = make_default_policy_processor_steps(config)
    before = [steps.rename_observations, steps.add_batch_dim, steps.to_device]
    return make_policy_processor_pipelines(before, [steps.to_cpu])
