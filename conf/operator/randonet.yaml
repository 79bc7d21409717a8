# A setting left at null is chosen from the data.
_target_: lno_lightning.operators.randonet.RandONet
branch_width: null
trunk_width: 300
rank: null
pod: true
embedding: homotopy  # or paper, concatenation
solver: ridge  # or tsvd
ridge: null
damping: null
bandwidth: null
parameter_bandwidth: null
degree: null
locality: null
focus: null
ensemble: null  # 0 gives no error estimate
