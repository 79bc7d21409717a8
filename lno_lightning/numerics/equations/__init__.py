"""Every answer is a root of some equations. `base.py` has their protocol; the rest follow it."""
