"""openpi's messages: msgpack, with NumPy's arrays as tagged dicts. Nothing is ever pickled."""

import math
from typing import Any

import numpy as np

from reform_pl.utils.errors import UserError, import_extra

msgpack, websockets = (import_extra(name, "serve") for name in ("msgpack", "websockets"))

PROTOCOL_VERSION = 2  # Of what we add to openpi's.
KEY_VARIABLE = "REFORM_PL_API_KEY"
# Outside arrays each value is a Python object, and millions of them would hold up the other clients.
_MOST_VALUES = 100_000


def packed(message: dict[str, Any]) -> bytes:
    return msgpack.packb(message, default=_tagged)


def unpacked(frame: bytes | str) -> dict[str, Any]:
    if isinstance(frame, str):
        raise UserError("The message is a text frame. Send a msgpack dict in a binary frame.")
    values = 0

    def counted(container: Any) -> Any:
        nonlocal values
        if (values := values + 1 + len(container)) > _MOST_VALUES:
            raise UserError(f"The message has over {_MOST_VALUES:,} separate values. Send images as NumPy arrays.")
        return _untagged(container) if isinstance(container, dict) else container

    try:
        sizes = {"max_array_len": _MOST_VALUES, "max_map_len": _MOST_VALUES}
        message = msgpack.unpackb(frame, object_hook=counted, list_hook=counted, **sizes)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise UserError(f"The message is not valid msgpack ({str(error) or type(error).__name__}).") from error
    if not isinstance(message, dict) or not all(isinstance(key, str) for key in message):
        raise UserError(f"The message must be a dict of the observation's parts by name, not {type(message).__name__}.")
    return message


def authorization(key: str) -> str:
    return f"Api-Key {key}"


def _tagged(value: Any) -> Any:
    if not hasattr(value, "__array__") or (array := np.asarray(value)).dtype.kind not in "fiubUS":
        raise UserError(f"A message holds numbers, text and arrays of them, and not this {type(value).__name__}.")
    if isinstance(value, np.generic):
        return {b"__npgeneric__": True, b"data": value.item(), b"dtype": value.dtype.str}
    return {b"__ndarray__": True, b"data": array.tobytes(), b"dtype": array.dtype.str, b"shape": array.shape}


def _untagged(tagged: dict[Any, Any]) -> Any:
    if b"nd" in tagged:
        raise UserError("An array is in msgpack-numpy's format. Use openpi's, with the key __ndarray__.")
    if b"__ndarray__" not in tagged and b"__npgeneric__" not in tagged:
        return tagged
    try:
        dtype, data = np.dtype(str(tagged[b"dtype"])), tagged[b"data"]
        if dtype.kind not in "fiubUS":
            raise ValueError(f"its dtype is {dtype}, which is neither numbers nor text")
        if b"__npgeneric__" in tagged:
            return data if dtype.kind in "US" else dtype.type(data)
        if len(data) != dtype.itemsize * math.prod(shape := list(map(int, tagged[b"shape"]))):
            raise ValueError(f"{len(data)} bytes do not make {dtype} of shape {shape}")
        return np.frombuffer(data, dtype).reshape(shape)
    except KeyError as error:
        raise UserError(f"An array in the message has no {error.args[0].decode()}.") from error
    except (ValueError, TypeError, OverflowError, SyntaxError) as error:
        raise UserError(f"An array in the message is malformed: {error}.") from error
