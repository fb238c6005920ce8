"""LeRobot 2.x and 3.0. Both name each row's episode and frame, so they differ only in how many files they have."""

import json
from pathlib import Path

from reform_pl.errors import UserError
from reform_pl.formats.arrays import Arrays, Log, Renamed
from reform_pl.formats.tables import ParquetFile


def is_lerobot(folder: Path) -> bool:
    return (folder / "meta" / "info.json").is_file()


def read_lerobot(folder: Path) -> Log:
    try:
        info = json.loads((folder / "meta" / "info.json").read_bytes())
        cameras = [name for name, feature in info["features"].items() if feature["dtype"] in ("video", "image")]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise UserError.damaged(folder / "meta" / "info.json", error) from error
    pieces: dict[str, Arrays] = {}
    for path in sorted(folder.glob("data/**/[!.]*.parquet")):
        file = ParquetFile(path)
        # Sorted, as `Policy.act` joins a dict.
        names = sorted(name for name in file.headers if not name.startswith(tuple(cameras)))
        pieces[str(path)] = Renamed(file, {name: name for name in names})
    if not pieces:
        raise UserError(f"{folder} describes a LeRobot dataset, but has no Parquet files under data/. Download those.")
    return Log(f"LeRobot {info.get('codebase_version', '')}".strip(), pieces, cameras=cameras)
