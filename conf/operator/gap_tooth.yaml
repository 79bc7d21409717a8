_target_: lno_lightning.operators.gap_tooth.GapTooth
teeth: null  # null: as near to 21 teeth on half the domain as the grid allows
tooth_points: null
moments: 4
sensors: 821  # these two set how a built-in system records its data
dt: 1e-4
branch_width: 300
ridge: null
damping: 0.1
focus: 3.0
ensemble: 5
