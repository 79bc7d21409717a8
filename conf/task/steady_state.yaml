defaults: [parts/common@_here_, _self_]
_target_: lno_lightning.analysis.tasks.SteadyStates
parameter: null
guess: null  # a number, a list, or a .npy or .npz file
full_spectrum: false
