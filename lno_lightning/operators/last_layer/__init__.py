"""A network that stands alone: its last layer by least squares, and that layer's posterior.

The step is φ(z, t) W in POD coordinates z and scaled parameters t. The network's hidden units are
among the features φ, and for given features the best readout W is a linear solve.
"""
