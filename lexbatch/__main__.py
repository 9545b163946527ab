import sys

from lexbatch.cli.main import main

sys.exit(main())
