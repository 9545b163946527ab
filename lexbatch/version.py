"""The release number, and a digest that tells two builds of one release apart."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.4.0"


@cache
def source_digest() -> str:
    """A short hash of the package's Python source, the same for any kind of line ending."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]
