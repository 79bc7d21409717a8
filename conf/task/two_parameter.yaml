defaults: [parts/common@_here_, parts/continuation@_here_, _self_]
_target_: lno_lightning.analysis.tasks.TwoParameter
parameter_range: null  # [[low, high], [low, high]]
guess: null
