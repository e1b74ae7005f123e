"""The file of the weigher's weights: little-endian float32, layer after layer, and then their SHA-256."""

import functools
import hashlib
from importlib import resources

import numpy as np

from ....runtime.packed import aligned
from ....runtime.pointers import Array
from ....runtime.singles import pin
from .weigher import WEIGHT_COUNT

NAME = "weights.bin"
_DIGEST = 32


def encode_weights(weights: Array) -> bytes:
    body = weights.astype("<f4").tobytes()
    return body + hashlib.sha256(body).digest()


def read_weights() -> Array:
    file = resources.files(__package__) / NAME
    remedy = "install onlinekf again, or run `make weights` in a checkout"
    try:
        data = file.read_bytes()
    except OSError as error:
        raise RuntimeError(f"Auto's weights are missing: {file} cannot be read ({error}); {remedy}") from None
    body = data[:-_DIGEST]
    if len(body) != 4 * WEIGHT_COUNT or hashlib.sha256(body).digest() != data[-_DIGEST:]:
        raise RuntimeError(f"Auto's weights are damaged: the size or checksum of {file} is wrong; {remedy}")
    weights = aligned(WEIGHT_COUNT // 2).view(np.float32)
    weights[:] = np.frombuffer(body, "<f4")
    return weights


@functools.cache
def weights_address() -> float:
    """All models share one copy."""
    return pin(read_weights())
