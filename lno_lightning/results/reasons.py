"""Why an answer is not trusted, and why a curve ends early."""

NO_ESTIMATE = "the operator has no error estimate"
OUTSIDE = "it lies outside the data"
EXISTENCE = "the ensemble disagrees on whether it exists"
NEUTRAL = "a multiplier is 1, so it may be one of a continuum of states"
STABILITY = "the ensemble leaves its stability open"
UNRESOLVED = "the change of stability across it is within the error"
INTERRUPTED = "the run was interrupted before it was checked"
OUT_OF_TIME = "the time was up before it was checked"
UNCONVERGED = "Arnoldi did not converge on its multipliers, which lie too close together"
COARSE = "the time step is too coarse for it"
UNEVEN = "the number of stable states changes inside it, along a curve that was not traced"

# What helps, for each reason that more runs of the same kind would not remove.
REMEDIES = {
    NEUTRAL: "The step may leave an entry unchanged, or conserve a quantity; remove that freedom "
    "from the state.",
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
