"""Input past a limit is refused, and wide input below it is read, in a process with little memory and time."""

import gzip
import io
import json
import struct
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
from forks import read_capped
from recordings import arm, write_arm
from support import QUICK, command, flat_log, refusal, result_of, succeeds

from reform_pl import TransitionsDataModule, UserError, load_transitions


def gzip_of_20_gb(line):
    def write(folder):
        member = gzip.compress(line * (20_000_000 // len(line)))
        (path := folder / "log.csv.gz").write_bytes(gzip.compress(b"obs,action\n") + 1000 * member)
        return path

    return write


def sheet_with_a_cell_in_the_far_corner(folder):
    pd.DataFrame({"obs": [1.5, 2], "action": [0.5, 1]}).to_excel(plain := io.BytesIO(), index=False)
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path := folder / "log.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"</sheetData>", far))
    return path


def nested_lines(folder):
    (path := folder / "log.jsonl").write_text(f'{{"action": 1, "obs": {"[" * 2000}1{"]" * 2000}}}\n')
    return path


def nested_metadata(folder):
    (write_arm(folder / "log") / "meta" / "info.json").write_text('{"features":' * 2000 + "1" + "}" * 2000)
    return folder / "log"


def huge_pictures(folder):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 13_000, 13_000, 1, 0, 0, 0, 0))
    png = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(bytes(13_000 * 1626))) + chunk(b"IEND", b"")
    pd.DataFrame({"obs": [1.5, 2, 3], "obs_image": [png] * 3, "action": [0.5, 1, 2]}).to_parquet(folder / "log.parquet")
    return folder / "log.parquet"


def wide(kind, columns):
    def write(folder):
        names = [*(f"obs_{number}" for number in range(columns - 1)), "action"]
        table = pd.DataFrame(
            np.random.default_rng(0).normal(size=(30 if columns < 50_000 else 2, columns)), columns=names
        )
        getattr(table, f"to_{kind}")(path := folder / f"log.{kind}", index=False)
        return path

    return write


@pytest.mark.parametrize(
    ("write", "answer"),
    [
        (gzip_of_20_gb(b"1,2\n"), "expands to over 100 times"),
        (gzip_of_20_gb(b"0"), "in one line"),
        (sheet_with_a_cell_in_the_far_corner, "the limit is 20,000,000"),
        (nested_lines, "levels of nesting"),
        (nested_metadata, "levels of nesting"),
        (huge_pictures, "the limit is 50,000,000"),
        (wide("csv", 50_001), "the limit is 50,000"),
        (wide("csv", 10_000), "observations [9999]"),
        (wide("parquet", 5_000), "observations [4999]"),
    ],
    ids=["gzip", "gzip of one line", "xlsx", "jsonl", "json", "png", "too wide", "wide csv", "wide parquet"],
)
def test_a_file(write, answer, tmp_path):
    assert answer in read_capped(write(tmp_path))


@pytest.mark.parametrize(
    "setting",
    [
        "model.batch_size=1000000000",
        "model.hidden_dims=[1000000000]",
        "model.hidden_dims=[16000,16000]",
        "model.flow_steps=1000000000",
        "algo.chunk=1000000000",
        "algo.critics=1000000000",
        "algo.candidates=1000000000",
        "eval.episodes=1000000000",
        "eval.envs=1000000",
        "env.frame_stack=1000000",
        "data.image_size=100000",
    ],
)
def test_a_setting(setting):
    message = refusal("train", "dry_run=true", "env=custom", setting)
    assert setting.partition("=")[0] in message and ("less than or equal to" in message or "at most" in message)


def test_in_python_and_where_memory_runs_out(tmp_path, monkeypatch):
    with pytest.raises(UserError, match="at most 100,000"):
        TransitionsDataModule(load_transitions(flat_log()), batch_size=10**9)
    monkeypatch.setattr("reform_pl.envs.custom.read_own_log", lambda *_, **__: np.empty(2**60, np.uint8))
    assert "more memory than there is" in refusal("train", *QUICK, "env=custom", f"run_dir={tmp_path}")


def test_control_characters_in_names_reach_neither_a_terminal_nor_a_table(tmp_path):
    nasty = "a\x1b[2J\x07\r\u202eb"
    table = arm().assign(**{nasty: 1.0})
    table.loc[9, "action"][0] = 32767
    log = write_arm(tmp_path / "log", table, names=[nasty, "lift", "elbow"], tasks=[nasty])
    outcomes = [succeeds("inspect", f"data.path={log}", f"out={tmp_path}")]
    outcomes += [
        command("inspect", f"data.path={log}", f"out={tmp_path}", key)
        for key in ("data.task=x", "data.columns.actions=x")
    ]
    outcomes += [succeeds("train", *QUICK, "algo=bc", "env=custom", f"data.path={log}", f"run_dir={tmp_path}/run")]
    result = result_of(tmp_path / "run") | {"env": nasty, "algo": nasty, "eval": {"return_mean": 1.0}}
    (tmp_path / "run" / "result.json").write_text(json.dumps(result))
    outcomes += [succeeds("report", f"runs={tmp_path}", f"out={tmp_path}/report")]
    texts = [one.out + one.err for one in outcomes]
    texts += [path.read_text() for path in (tmp_path / "report").iterdir() if path.suffix not in (".png", ".pdf")]
    assert "a\\x1b[2J" in texts[0]
    assert not any(character in text for text in texts for character in "\x1b\x07\u202e")
