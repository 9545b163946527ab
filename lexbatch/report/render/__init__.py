"""All that needs matplotlib.

Figures are drawn without its backends. But it refuses to be imported if MPLBACKEND names one that is not installed,
as when a notebook starts a program in another environment. So it is imported here, with that variable set aside.
"""

import os
import sys
from contextlib import suppress

if "matplotlib" not in sys.modules and (_backend := os.environ.get("MPLBACKEND")):
    del os.environ["MPLBACKEND"]
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = _backend
    with suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend
