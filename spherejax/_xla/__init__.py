"""All that exists only to suit the XLA compiler. `switch.py` turns it off."""
