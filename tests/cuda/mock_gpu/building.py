"""Compile C with gcc, and keep the libraries for later runs."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

CACHE = Path(os.environ.get("MOCK_GPU_CACHE", Path(sys.prefix, "mock-gpu-cache")))
_HERE = Path(__file__).parent
# As in PTX, integers wrap round, and a product is fused with a sum only where the code asks for that.
_OPTIONS = "-O1", "-w", "-shared", "-fPIC", "-fwrapv", "-fno-strict-aliasing", "-ffp-contract=off"


def build(source, *flags):
    """The path of a shared library made of C source, which may include machine.h."""
    digest = hashlib.sha256((source + (_HERE / "machine.h").read_text()).encode()).hexdigest()[:20]
    path = CACHE / f"{digest}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}")  # Another process may be building the same library.
        command = ["gcc", *_OPTIONS, *flags, "-I", _HERE, "-xc", "-", "-lm", "-o", unfinished]
        subprocess.run(command, input=source, text=True, check=True)
        unfinished.rename(path)
    return str(path)
