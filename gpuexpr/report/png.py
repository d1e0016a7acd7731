"""PNG without row filters. Figures are flat colour, on which Pillow's search for filters only costs time."""

import struct
import zlib

import numpy as np

from gpuexpr.backend.space import Host

_INCHES_PER_METRE = 39.37
_SIGNATURE = b"\x89PNG\r\n\x1a\n"


def encode_png(pixels: Host, dpi: int) -> bytes:
    """Of height x width x RGB bytes."""
    height, width, _ = pixels.shape
    # Each row begins with its filter, 0.
    rows = np.zeros((height, 1 + 3 * width), np.uint8)
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[..., channel]
    per_metre = round(dpi * _INCHES_PER_METRE)
    chunks = [
        # 8 bits a channel, RGB, and the only compression, the only filtering and no interlacing.
        _chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)),
        _chunk(b"pHYs", struct.pack(">IIB", per_metre, per_metre, 1)),
        _chunk(b"IDAT", zlib.compress(rows.tobytes(), 3)),
        _chunk(b"IEND", b""),
    ]
    return _SIGNATURE + b"".join(chunks)


def _chunk(kind: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)
