"""Curves of bifurcations in a plane of two parameters, and the points where they meet."""
