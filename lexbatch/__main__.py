import sys

from lexbatch.children import standard_library_first

sys.path[:] = standard_library_first()  # `python -m` has put the current folder first.

from lexbatch.cli.main import main  # noqa: E402

sys.exit(main())
