import numpy as np
import pytest
from arm import arm_log
from support import QUICK, succeeds


@pytest.fixture(scope="package")
def arm_run(tmp_path_factory):
    """Barely trained, so that its own chunks jump about."""
    folder = tmp_path_factory.mktemp("arm")
    np.savez(folder / "log.npz", **arm_log())
    data = ["env=custom", f"data.path={folder}/log.npz", "data.reward=end", "data.validation_share=0"]
    succeeds("train", *QUICK, *data, "algo=ifql", "algo.chunk=5", f"run_dir={folder}/run")
    return folder / "run"
