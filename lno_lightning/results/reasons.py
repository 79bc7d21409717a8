"""Why an answer is not trusted, and why a curve ends early."""

NO_ESTIMATE = "the operator has no error estimate"
OUTSIDE = "it lies outside the data"
EXISTENCE = "the ensemble disagrees on whether it exists"
NEUTRAL = "a multiplier is 1, so it may be one of a continuum of states"
STABILITY = "the ensemble leaves its stability open"
UNRESOLVED = "the change of stability across it is within the error"
GRAZING = "the change that marks it is within the error"
JUMP = "the multipliers jump there, as they do where the step is not smooth"
INCOMPLETE = "the search for the states and curves that it depends on was cut short"
INTERRUPTED = "the run was interrupted before it was checked"
OUT_OF_TIME = "the time was up before it was checked"
UNCONVERGED = "Arnoldi did not converge on its multipliers, which lie too close together"
COARSE = "the time step is too coarse for it"
ALIASED = "the snapshots are too far apart to tell its frequency from a faster one"
UNVISITED = "several variables are hidden, and a few runs cannot show that an unstable state exists"
UNEVEN = "the number of stable states changes inside it, along a curve that was not traced"
# Of a lifetime.
NO_BARRIER = "its barrier lies outside the data, so the time is only that to leave the data"
BARRIER_OUTSIDE = "the way over its barrier leads outside the data"
OPEN_BARRIER = "the ensemble leaves the height of its barrier open"
DESTINATION = "the state that it escapes to is not trusted"
NOT_NORMAL = "the kicks are far from normal, and their tails set the time"
TOO_RARE = "no escape was reached"
UNSETTLED = "the solver's own error is above a factor of 2"
FALLS_BACK = "most runs that come level with another attractor fall back"

# What helps, for each reason that more runs of the same kind would not remove.
REMEDIES = {
    NO_BARRIER: "The state may be the only attractor. If it is not, runs that start further from "
    "it would help, as far as the next one.",
    BARRIER_OUTSIDE: "Runs that start between the stable states would help.",
    OPEN_BARRIER: "More runs that start between the stable states would help.",
    NOT_NORMAL: "A longer step sums more kicks, and so is nearer to normal.",
    TOO_RARE: "It may be too rare to compute; more `EscapeSearch.walkers` reach further.",
    UNSETTLED: "Raise `EscapeSearch.walkers`.",
    FALLS_BACK: "The basins are intertwined; count the escapes of a run with `kicks=true`.",
    NEUTRAL: "The step may leave an entry unchanged, or conserve a quantity; remove that freedom "
    "from the state.",
    UNCONVERGED: "With `Solver.dense_limit` above the number of unknowns they are found directly.",
    JUMP: "Its place is where the stability changes; its kind is only a guess.",
    INCOMPLETE: "Raise the limit at which a branch or a curve ended, such as "
    "`Continuation.max_points`.",
    ALIASED: "Its place and stability do not depend on that. For the frequency, save at least "
    "six snapshots a period. If the step is a map and samples no flow, set `System.discrete=true`.",
    UNVISITED: "Record more of the variables, or many short runs from different starts.",
    COARSE: "Snapshots closer in time would help, or for a function a shorter step.",
}

# What it means, for each reason for which a curve ends before it is complete.
ENDS = {
    "left_data": "it leaves the data; runs that reach further would extend it",
    "unbounded": "its state seems to grow without bound; if it is only large, "
    "raise `Function.scale`",
    "step_too_small": "no step converges, down to `Continuation.min_step`; the time-stepper may "
    "not be smooth or finite there",
    "max_points": "it has `Continuation.max_points` points; raise that to go on",
    "max_work": "patterns have used up `Continuation.max_work`; raise that to go on",
    "time_limit": "the time was up; raise `time_limit` to go on",
    "interrupted": "the search was interrupted",
}
ORBIT_ENDS = ENDS | {
    "step_too_small": "no step converges; the orbit may change too fast for the time step, or "
    "need more `OrbitSearch.segments`",
    "max_points": "it has `OrbitSearch.max_points` orbits; raise that to go on",
    "long_period": "its period has grown manyfold",
    "homoclinic": "its period grows without bound, toward a homoclinic orbit",
}
CURVE_ENDS = ENDS | {
    "resonance": "its critical multipliers meet at -1, where one step spans half a period"
}
CUT_SHORT = "The search stopped at `time_limit`, so there may be more to find."
