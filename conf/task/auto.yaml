# The bifurcation diagram; or, for data of one parameter value, its steady states and its orbit.
defaults: [bifurcation, _self_]
_target_: lno_lightning.analysis.tasks.Auto
