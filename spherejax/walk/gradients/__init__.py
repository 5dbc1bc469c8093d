"""The derivatives of `simulate`. Start at `rule.py`."""
