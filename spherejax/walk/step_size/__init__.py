"""How long steps may be: a pilot run measures, `errors.py` estimates, and `search.py` chooses."""
