"""The checksum of an input or a result. It imports nothing heavy, so that it can begin before the rest has loaded."""

import hashlib
from pathlib import Path

_READ_BYTES = 8 * 2**20


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's files in the order of their names."""
    digest = hashlib.sha256()
    members = sorted(member for member in path.rglob("*") if member.is_file()) if path.is_dir() else [path]
    for member in members:
        with member.open("rb") as file:
            while chunk := file.read(_READ_BYTES):
                digest.update(chunk)
    return digest.hexdigest()
