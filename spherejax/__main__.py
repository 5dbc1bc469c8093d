"""`python -m spherejax`."""

import sys

from spherejax.cli.main import main

sys.exit(main())
