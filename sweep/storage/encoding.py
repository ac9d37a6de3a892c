"""The bytes of a chunk.

Zarr passes each chunk between threads and copies it on the way, which nearly doubles the time of a
write. So whole chunks are encoded here, with the libraries that Zarr uses.
"""

from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec

# Blosc compresses this much at a time, so that it stays in the first-level cache.
BLOCK_BYTES = 2**13

COMPRESSORS: Any = (
    BloscCodec(cname="lz4", clevel=1, shuffle="shuffle", blocksize=BLOCK_BYTES),
    Crc32cCodec(),
)
_blosc = Blosc("lz4", 1, Blosc.SHUFFLE, BLOCK_BYTES)


def is_ours(array: Any) -> bool:
    """Tell whether an array has the codecs of ``encode``. Another tool may have changed them."""
    return [type(codec) for codec in array.metadata.codecs] == [BytesCodec, BloscCodec, Crc32cCodec]


def encode(values: np.ndarray) -> tuple[bytes, bytes]:
    """Return the compressed values, and their checksum."""
    packed = _blosc.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    return packed, google_crc32c.value(packed).to_bytes(4, "little")


def ends_in_a_checksum(array: Any) -> bool:
    return isinstance(array.metadata.codecs[-1], Crc32cCodec)


def is_sound(content: Any) -> bool:
    """Say whether the bytes of a chunk match the checksum at their end."""
    packed, checksum = bytes(content[:-4]), bytes(content[-4:])
    return bool(packed) and google_crc32c.value(packed).to_bytes(4, "little") == checksum
