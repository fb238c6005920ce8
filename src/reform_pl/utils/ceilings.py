"""The largest input that is taken. Each is far above what users bring; docs/checks.md lists them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from reform_pl.utils.errors import UserError

COLUMNS = 50_000
ACTION_ENTRIES = 1_000
SHEET_CELLS = 20_000_000
NESTING = 32
PIXELS = 50_000_000
LINE_BYTES = 1 << 26
# A compressed text may expand this many times, or to this many bytes if that is more.
EXPANSION, ANY_EXPANSION_BYTES = 100, 1 << 28
BATCH_SIZE = 100_000
LAYERS, LAYER_WIDTH, WEIGHTS = 64, 16_384, 200_000_000
REPEATS = 4_096  # Of a flow's steps, a chunk's actions, a stack's frames, critics and candidates.
EPISODES = 1_000_000
PROCESSES = 1_024
IMAGE_SIDE = 4_096

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def require_at_most(limit: int, found: int, what: str, where: object) -> None:
    if found > limit:
        raise UserError(f"{where} has {found:,} {what}, and the limit is {limit:,}.")


def require_modest_expansion(unpacked: int, packed: int, path: Path) -> None:
    if unpacked > max(ANY_EXPANSION_BYTES, EXPANSION * packed):
        raise UserError(f"{path} expands to over {EXPANSION} times its size, which is the limit. Unpack it yourself.")


def require_shallow(text: bytes, path: object) -> None:
    """JSON, before it is parsed: parsers recurse."""
    marks = np.frombuffer(text.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~is_quote & ~np.logical_xor.accumulate(is_quote)]
    moves = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    require_at_most(NESTING, int(moves.cumsum(dtype=np.int32).max(initial=0)), "levels of nesting", path)


def parsed_json(text: bytes, path: object) -> Any:
    require_shallow(text, path)
    return json.loads(text)
