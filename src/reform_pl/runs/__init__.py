"""A run's settings and its folder: from the command line to config.yaml, checkpoints and result.json."""

from reform_pl.utils.errors import require_whole_package

require_whole_package()  # Every command begins here.
