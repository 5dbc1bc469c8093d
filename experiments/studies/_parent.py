"""Import this first, to make the shared modules of the parent folder importable."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent))
