"""PNG without row filters. Figures are flat colour, on which Pillow's search for filters only costs time."""

import struct
import zlib

import numpy as np

from gpuexpr.backend.space import Host

_INCHES_PER_METRE = 39.37


def encode_png(pixels: Host, dpi: int) -> bytes:
    """Of height x width x RGB bytes."""
    height, width, _ = pixels.shape
    # Each row begins with its filter, 0.
    rows = np.zeros((height, 1 + 3 * width), np.uint8)
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[..., channel]
    per_metre = round(dpi * _INCHES_PER_METRE)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": zlib.compress(rows.tobytes(), 3),
        b"IEND": b"",
    }
    framed = (
        len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4) for kind, data in chunks.items()
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
