from importlib.util import find_spec

# `make test-cuda` installs numba-cuda, and fails if nothing is collected.
collect_ignore_glob = [] if find_spec("numba_cuda") else ["test_*.py"]
