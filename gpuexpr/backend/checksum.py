"""The checksum of an input or a result. It imports nothing heavy, so that it can begin before the rest has loaded."""

import hashlib
from pathlib import Path


def checksum(path: Path) -> str:
    """SHA-256 of a file, or of a folder's files in the order of their names."""
    digest = hashlib.sha256()
    for member in sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]:
        with member.open("rb") as file:
            while chunk := file.read(2**23):
                digest.update(chunk)
    return digest.hexdigest()
