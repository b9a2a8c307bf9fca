import sys

from fem_trace.cli.main import main

sys.exit(main())
