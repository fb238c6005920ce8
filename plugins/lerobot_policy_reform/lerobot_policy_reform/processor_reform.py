"""The graph scales its own input and output, so nothing here normalises."""

from typing import Any

from lerobot import processor

from lerobot_policy_reform.configuration_reform import ReformConfig


def make_reform_pre_post_processors(config: ReformConfig, dataset_stats: Any = None) -> Any:
    before = [
        processor.RenameObservationsProcessorStep(rename_map={}),
        processor.AddBatchDimensionProcessorStep(),
        processor.DeviceProcessorStep(device=config.device),
    ]
    return processor.make_policy_processor_pipelines(before, [processor.DeviceProcessorStep(device="cpu")])
