"""Run a module or a script on the mock device, and print the device's counters.

Usage: python tests/cuda/mock_gpu lexbatch backend=cupy instances=200
"""

import runpy
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from mock_gpu import install
from mock_gpu.device import device

install()
del sys.argv[0]
run = runpy.run_path if sys.argv[0].endswith(".py") else runpy.run_module
try:
    run(sys.argv[0], run_name="__main__")
finally:
    print("Mock GPU:", ", ".join(f"{count:,} {name}" for name, count in sorted(device.counts.items())))
