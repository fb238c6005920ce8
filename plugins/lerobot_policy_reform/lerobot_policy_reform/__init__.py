"""LeRobot's policy type `reform`. It needs no reform_pl."""

from lerobot_policy_reform.configuration_reform import ReformConfig

__all__ = ["ReformConfig"]
