"""Saved models. docs/checkpoints.md describes the format."""

import contextlib
import datetime as dt
import hashlib
import json
import math
import os
import secrets
import stat
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .. import registry
from ..errors import CheckpointError
from ..runtime.packed import FORMAT
from ..stream.interface.saved import Saveable

_MAGIC = b"ONLINEKF"
_PREAMBLE = struct.Struct("<8sIQ")
_DIGEST = 32
_MOST_PACKED = 2**27  # numbers in a compressed array
_TEXTS = {"float": float, "bytes": bytes.fromhex, "date": dt.date.fromisoformat, "datetime": dt.datetime.fromisoformat}


Functions = Mapping[str, Callable[..., Any]]
_NO_FUNCTIONS: Functions = {}


class _NeedsFunction(Exception):
    pass


def _saveable(name: str) -> Any:
    """The public class of that name, if it is `Saveable`; else None."""
    kind = registry.public(name) if name in registry.HOMES else None
    if not isinstance(kind, type) or issubclass(kind, BaseException):
        return None
    return kind if issubclass(kind, Saveable) else None


class _Function(str):
    """Stands for the function that a constructor's argument of this name was."""


def _description(model: Saveable) -> dict[str, Any]:
    """Attributes that a user has added may be anything, so they stay out of a file."""
    found = {name: part for name, part in model.__getstate__().items() if name != "added"}
    if "params" in found:  # nor is code ever stored
        found["params"] = {
            name: _Function(name) if callable(value) else value for name, value in found["params"].items()
        }
    return found


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """A value as JSON, where every object is a tag with its content. Arrays go to the list."""
    kind = type(value)
    if kind is _Function:
        return {"function": str(value)}
    if value is None or kind in (str, int, bool) or kind is float and math.isfinite(value):
        return value
    if isinstance(value, np.generic):
        return _encode(value.item(), arrays)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(np.asarray(value, "<f8", order="C"))
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        items = list(value) if set(map(type, value)) <= {str, int} else [_encode(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, dt.date):
        return {"datetime" if isinstance(value, dt.datetime) else "date": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"microseconds": value // dt.timedelta(microseconds=1)}
    if isinstance(value, float | bytes):
        return {"bytes": value.hex()} if isinstance(value, bytes) else {"float": repr(value)}
    if kind is _saveable(kind.__name__):
        return {"model": [kind.__name__, _encode(_description(value), arrays)]}
    raise TypeError(f"{value!r:.80} cannot be saved: a {kind.__name__} is not one of onlinekf's models, names or keys")


def _decode(value: Any, arrays: list[np.ndarray], functions: Functions) -> Any:
    if isinstance(value, list):
        return value if set(map(type, value)) <= {str, int} else [_decode(item, arrays, functions) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag in _TEXTS:
        return _TEXTS[tag](content)  # type: ignore[operator]
    if tag == "function":
        if content not in functions:
            raise _NeedsFunction(content)
        return functions[content]
    if tag == "array":
        return arrays[content]
    if tag == "microseconds":
        return dt.timedelta(microseconds=content)
    if tag in ("tuple", "dict"):
        return (tuple if tag == "tuple" else dict)(_decode(content, arrays, functions))
    if tag != "model" or (kind := _saveable(content[0])) is None:
        raise ValueError(f"unknown content {value!r:.60}")
    model = object.__new__(kind)
    model.__setstate__(_decode(content[1], arrays, functions))
    return model


def _packed(array: np.ndarray) -> tuple[Any, Any]:
    """An array's entry in `shapes`, and its bytes. One of modest size, or mostly zeros, is compressed."""
    flat = array.reshape(-1)
    used = flat.view("<u8") != 0
    if not 256 <= len(flat) <= _MOST_PACKED or np.count_nonzero(used) > max(2**14, len(flat) // 2):
        return array.shape, flat.data
    data = zlib.compress(np.packbits(used).tobytes() + flat[used].view(np.uint8).reshape(-1, 8).T.tobytes())
    return {"shape": array.shape, "bytes": len(data)}, data


def _unpacked(entry: Any, body: memoryview, at: int) -> tuple[np.ndarray, int]:
    """The inverse, and where the next array starts."""
    if not isinstance(entry, dict):
        array = np.frombuffer(body, "<f8", math.prod(map(int, entry)), at).reshape(entry)
        return array, at + array.nbytes
    count, stop = math.prod(map(int, entry["shape"])), at + entry["bytes"]
    if not 0 < count <= _MOST_PACKED:
        raise ValueError("a compressed array is too large")
    data, marks = np.frombuffer(zlib.decompressobj().decompress(body[at:stop], 9 * count), np.uint8), (count + 7) // 8
    flat = np.zeros(count)
    flat[np.unpackbits(data[:marks], count=count).astype(bool)] = (
        data[marks:].reshape(8, -1).T.copy().view("<f8").ravel()
    )
    return flat.reshape(entry["shape"]), stop


def encode(model: Any, extra: Any = None, compress: bool = True) -> list[Any]:
    """A checkpoint's bytes, in pieces. `extra` is whatever else a program needs in order to resume."""
    if _saveable(type(model).__name__) is None:
        raise TypeError(f"only onlinekf's models can be saved, not {model!r:.80}")
    arrays: list[np.ndarray] = []
    content = {"model": _encode(model, arrays), "extra": _encode(extra, arrays)}
    parts = [_packed(array) if compress else (array.shape, array.reshape(-1).data) for array in arrays]
    header = json.dumps(content | {"shapes": [entry for entry, _ in parts]}, separators=(",", ":")).encode()
    pieces = [_PREAMBLE.pack(_MAGIC, FORMAT, len(header)), header, *(data for _, data in parts)]
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)  # type: ignore[arg-type]
    return [*pieces, digest.digest()]


def decode(data: bytes, source: Any, functions: Functions = _NO_FUNCTIONS) -> tuple[Any, Any]:
    """The model and the `extra` in a checkpoint's bytes."""
    if not data.startswith(_MAGIC):
        raise CheckpointError(f"{source} is not an onlinekf checkpoint, or its start is damaged")
    if len(data) < _PREAMBLE.size + _DIGEST:
        raise CheckpointError(f"{source} is damaged: it is cut short")
    (_, version, size), body = _PREAMBLE.unpack_from(data), memoryview(data)[:-_DIGEST]
    if version > FORMAT:
        raise CheckpointError(
            f"{source} has format version {version}, and this release reads up to {FORMAT}: it is from a newer "
            "onlinekf, or damaged"
        )
    if hashlib.sha256(body).digest() != data[-_DIGEST:]:
        raise CheckpointError(f"{source} is damaged: its checksum does not match")
    try:
        at, arrays = _PREAMBLE.size + size, []
        header = json.loads(bytes(body[_PREAMBLE.size : at]))
        for shape in header["shapes"]:
            array, at = _unpacked(shape, body, at)
            arrays.append(array)
        if "model" not in header["model"]:
            raise ValueError("it holds no model")
        return _decode(header["model"], arrays, functions), _decode(header["extra"], arrays, functions)
    except _NeedsFunction as error:
        raise CheckpointError(
            f"{source} holds a filter whose function {error} is not stored, as no code is: "
            "give it again, as in load(path, move=move, measure=measure)"
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError, zlib.error) as error:
        raise CheckpointError(f"{source} is damaged: its content is not valid ({error!r:.200})") from error


def write_atomically(path: str | os.PathLike[str], pieces: Iterable[Any], temporary: str | None = None) -> None:
    """After a crash or a full disk, the file is the old one or the new one."""
    target = os.path.realpath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise OSError(f"{os.fspath(path)} is not a regular file")
    temporary = temporary or f"{target}.{secrets.token_hex(4)}.tmp"
    try:
        with open(temporary, "wb") as file:
            with contextlib.suppress(OSError):
                os.chmod(temporary, stat.S_IMODE(os.stat(target).st_mode))
            file.writelines(pieces)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        if isinstance(error, OSError):
            error.filename = os.fspath(path)
        raise
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read(path: str | os.PathLike[str], functions: Functions = _NO_FUNCTIONS) -> tuple[Any, Any]:
    with open(path, "rb") as file:
        start = file.read(len(_MAGIC))
        return decode(start + file.read() if start == _MAGIC else start, os.fspath(path), functions)


def save(model: Saveable, path: str | os.PathLike[str]) -> None:
    """Write any of the package's estimators, or a `StateSpace`, to a file, atomically."""
    write_atomically(path, encode(model))


def load(path: str | os.PathLike[str], **functions: Callable[..., Any]) -> Any:
    """The model in a file that `save`, or the command line, wrote. It runs no code from the file.

    An `UnscentedFilter` needs its `move` and `measure` again.
    """
    return read(path, functions)[0]
