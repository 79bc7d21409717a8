_target_: lno_lightning.operators.simulator.Simulator
scheme: null  # the one that makes the data; Bratu and Allen-Cahn also have euler and gap_tooth
