"""Time and peak memory of loading large logs: python experiments/load_scaling.py"""

import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pyarrow.csv
import pyarrow.parquet

from reform_pl import load_transitions
from reform_pl.utils.processes import peak_memory, run_apart


def write_log(path: Path, rows: int) -> int:
    """Antmaze's shapes. Returns the arrays' size in bytes."""
    rng = np.random.default_rng(0)
    arrays = {
        "observations": rng.random((rows, 29), np.float32),
        "actions": rng.random((rows, 8), np.float32),
        "rewards": rng.random(rows, np.float32),
        "terminals": np.zeros(rows, bool),
        "timeouts": np.arange(rows) % 1000 == 999,
    }
    if path.suffix == ".npz":
        np.savez(path, allow_pickle=False, **arrays)
    elif path.suffix in (".parquet", ".csv"):
        columns = {}
        for name, array in arrays.items():
            columns |= {name: array} if array.ndim == 1 else {f"{name}_{i}": part for i, part in enumerate(array.T)}
        (pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table)(pyarrow.table(columns), path)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return sum(array.nbytes for array in arrays.values())


def measure(path: Path) -> tuple[float, int]:
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    load_transitions(path)
    return time.perf_counter() - started, peak_memory() - before


if __name__ == "__main__":
    for name in ("log.hdf5", "log.npz", "log.parquet", "log.csv"):
        for rows in (300_000, 3_000_000):
            with tempfile.TemporaryDirectory() as folder:
                size = write_log(Path(folder, name), rows)
                seconds, peak = np.median([run_apart(measure, Path(folder, name)) for _ in range(3)], axis=0)
            print(f"{name} {rows:>10,} rows, {size / 1e6:,.0f} MB: {seconds:.2f} s, peak {peak / size:.2f} x")
