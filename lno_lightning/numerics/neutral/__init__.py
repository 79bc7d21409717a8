"""Neutral directions: shifts of a periodic domain, and linear conserved quantities.

Each makes a continuum of steady states, with a multiplier of 1 along it. Both are removed in one
way: a wrapper moves each step's result along the continuum, back onto a slice across it. States
are then isolated, the multiplier becomes 0, the others stay, and no solver needs to know.
"""
