"""The fit to a record that has kicks and no sensor noise, such as a stochastic simulator's.

It is the limit of `whole_runs.py` in which the samples are the true states. The steps are then
independent, and each variable is a regression of its own, so that many can be fitted.
"""
