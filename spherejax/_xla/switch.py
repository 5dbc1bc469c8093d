"""The switch that turns the compiler tricks off."""

import os
from enum import Enum


class Trick(Enum):
    PAIRS = "pairs"
    BIT_INDEX = "bit_index"
    REDUCTIONS = "reductions"


def is_on(trick: Trick) -> bool:
    return os.environ.get("SPHEREJAX_TRICKS") != "off"
