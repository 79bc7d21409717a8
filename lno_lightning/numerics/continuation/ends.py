"""Why a branch ends, for each reason that may hide a part of it."""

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
