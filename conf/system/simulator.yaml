# python train.py system=simulator system.step=module.function system.dt=0.1 \
#     'system.state_range=[0,1]' 'system.parameter_range=[1,2]'
_target_: lno_lightning.systems.simulator.StepSystem
step: null  # the dotted name of step(u, p, rng)
dt: null
state_range: null  # the least and the greatest state
shape: null  # of a state, where those are given as numbers
parameter_range: null
further_ranges: []  # of the parameters after the first
parameter_name: parameter
budget: 50000  # calls of the step
record: null  # a .npz file for the calls; by default record.npz in the run's folder
space: null  # how many of a state's last axes are space
length: null  # of those axes
symmetry: []  # out of odd, reflection, odd_reflection, transposition
boundary: null  # periodic or walls; null leaves this and the next to the data
parameter_scale: null  # linear, log or reciprocal
discrete: false  # true: the step is a map, and samples no flow
