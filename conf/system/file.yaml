# python train.py system=file system.path=runs.npz
_target_: lno_lightning.systems.file.FileSystem
path: null
dt: null  # where the file has none
symmetry: []  # out of odd, reflection, odd_reflection, transposition
parameter_range: null  # by default that of the data
parameter_name: parameter
boundary: null  # periodic or walls, or one an axis; null leaves this and the next two to the data
parameter_scale: null  # linear, log or reciprocal
delays: null  # earlier snapshots that join the state
stride: null  # samples that make one step, and lie between two delays
angles: null  # such as [theta]; null looks for jumps of a whole turn
sensor_noise: true  # false: the samples are the true states, and all noise is kicks
discrete: false  # true: the step is a map, and samples no flow
period: null  # of a forcing; analyses then take the map over one period
parameter: null  # its value, where the file has none
drift: false  # true: a slow change was not recorded, so time is the parameter
select: null  # the labels of the rows or runs to keep, such as {cell:8,type:treated}
axes: null  # such as [x,time,trajectory]
max_memory: null  # bytes; of larger data a sample is taken
variables: {u: null, x: null, y: null, z: null, t: null, dt: null, parameter: null, run: null}
