"""The random part of a step, beside the mean that an operator gives."""
