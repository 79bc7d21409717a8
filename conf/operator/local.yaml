# A setting left at null is chosen from the data.
_target_: lno_lightning.operators.local.LocalONet
reach: null  # of a window, to each side, in the grid's units
spacing: null  # of the points that the operator works on
windows: 14000  # that it learns from
branch_width: null
ridge: null
damping: null
bandwidth: null
degree: null
focus: null
ensemble: null
