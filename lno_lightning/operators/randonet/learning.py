"""From samples to fitted branches: a pilot search, the main fit, and an ensemble."""

from dataclasses import dataclass, replace
from statistics import median

from lno_lightning.operators.fitting import least_squares
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.randonet.branch import Branch, Design
from lno_lightning.operators.randonet.damping import choose_damping
from lno_lightning.operators.randonet.fits import PILOT_STREAM, PILOT_WIDTH, Directions, Fit, Fitter
from lno_lightning.operators.randonet.parameter_gaps import has_gaps, with_gap_errors
from lno_lightning.operators.randonet.settings import Learning
from lno_lightning.operators.randonet.tuning import LADDERS, Choice, choose
from lno_lightning.support.memory import require_memory
from lno_lightning.support.progress import progress

__all__ = ["Directions", "Learned", "Learner", "Learning"]

MAIN_STREAM = PILOT_STREAM + 1  # of random numbers; the members have those that follow
FULL_WIDTH, NOISY_WIDTH, LEAST_WIDTH = 1300, 400, 50  # the cost grows with the square
MEMBER_SHARE = 0.45  # of that width; five members then cost about as much as the main fit
ROWS_A_FEATURE = 3  # at least, or a fit interpolates its rows
SKETCH = 4  # rows for each unknown, to which clean data is summed; the residual grows by 15%
CLEAN = 0.5  # a residual that stays above this share of the narrow pilot's is noise
# A fit with more unknowns than a fifth of its rows, or than two for each run, learns them by heart.
# Its error is then taken from the pilot's on held-out runs, which it beats by this factor at most.
ROWS_AN_UNKNOWN, UNKNOWNS_A_RUN, BEST_GAIN = 5, 2, 3
JUDGES, JUDGED_ROWS = 2, 1000  # members that the choice of damping needs, and their unseen rows
# Pairs of one run are alike, so a residual is too small. Where a member's error on unseen runs is
# over three times its residual, half of that error counts. The cap keeps one far run from ruling.
OVERFITTED, UNSEEN_SHARE, MOST_INFLATION = 3, 0.5, 10
# A member's error exceeds the main fit's about as its residual does. The ratio is tripled for
# safety, and bounded below because the two share some of their error.
SAFETY, LEAST_RATIO = 3, 0.2
LEAST_LEVEL = 0.5  # of the main fit: a member with a smaller residual has learned its rows by heart
# The error between parameter values is a guess at an unseen term, and now and then several times
# too small. Members that strayed farther would lose the points altogether, so their scatter grows.
GAP_RATIO = 2.0
# Members differ in bandwidth, focus and knee too, so that what those choices bias shows in the
# scatter. A low knee asks whether the pairs nearest to a steady state tell another story.
VARIATIONS = (
    (1.0, -0.5, 1.0),
    (1.2, 0.0, 0.003),
    (0.8, 0.0, 1.0),
    (1.0, 0.5, 1.0),
    (1.0, -0.5, 0.01),
)


@dataclass(frozen=True)
class Learned:
    branches: list[Branch]  # the main one, then the members
    error_ratio: float  # of the main one to the members
    choices: dict[str, float]


class Learner:
    def __init__(
        self,
        settings: Learning,
        train: Samples,
        validation: Samples,
        directions: Directions,
        seed: int,
    ) -> None:
        polynomials = 2 + (settings.degree or int(max(LADDERS["degree"])))
        columns = (settings.branch_width or FULL_WIDTH) + polynomials * train.inputs.shape[1]
        # In float64: a block of rows twice over, and some ten triangles and Gram matrices.
        needed = 8 * columns * (2 * min(least_squares.BLOCK, len(train)) + 10 * columns)
        require_memory(needed, "The fit", "Lower `Operator.branch_width` or `Operator.rank`.")
        self.settings, self.train, self.validation = settings, train, validation
        self.everything, self.draws = train + validation, Draws(train.inputs, seed, 0, 1)
        self.fitter = Fitter(settings, train, directions, seed)

    def learn(self, field_count: int) -> Learned:
        settings, rows, draws = self.settings, self.everything, self.draws
        choice = choose(self.fitter, self.train, self.validation, field_count, draws)
        width = NOISY_WIDTH if choice.noisy else FULL_WIDTH
        width = settings.branch_width or min(width, max(len(rows) // ROWS_A_FEATURE, LEAST_WIDTH))
        count = max(settings.members, JUDGES if settings.damping is None else 0)
        with progress("Fitting", 1 + count) as advance:
            main, clean = self._main(choice, width)
            advance()
            members = []
            for index in range(count):
                members.append(self._member(main, width, clean, index))
                advance()
        if (damping := settings.damping) is None:
            noisy = not (clean or median(_is_overfitted(*pair) for pair in members))
            damping = choose_damping(main, members, rows, noisy)
        else:
            for fit in (main, *(member for member, _ in members)):
                fit.solve(damping)
        fits = [fit for fit, _ in members[: settings.members]]
        branches = [fit.branch for fit in fits]
        residuals = [_level(fit, main.level) for fit in fits] or [main.level]
        ratio = min(max(SAFETY * main.level / max(median(residuals), 1e-300), LEAST_RATIO), 1.0)
        if branches and has_gaps(rows):  # that error is the main fit's as much as theirs
            branches = with_gap_errors(branches, self.fitter, main.design, damping, rows, draws)
            ratio = GAP_RATIO
        choices = {name: x for name, x in vars(main.design).items() if name in vars(settings)}
        choices |= {"branch_width": width, "ridge": main.ridge, "damping": damping}
        return Learned([main.branch, *branches], ratio, choices)

    def _main(self, choice: Choice, width: int) -> tuple[Fit, bool]:
        """The fit to all rows, and whether they are clean enough to be sketched."""
        rows, clean = self.everything, not choice.noisy
        fit = self._reduce(choice.design, width, rows, MAIN_STREAM, clean)
        clean &= width <= PILOT_WIDTH or fit.level <= CLEAN * choice.level
        if not clean and fit.regression.count < len(rows):
            fit = self._reduce(choice.design, width, rows, MAIN_STREAM, clean)
        fit.level = min(fit.level or choice.error, choice.error)
        runs = len(rows.trajectory.unique())
        if min(len(rows) / ROWS_AN_UNKNOWN, UNKNOWNS_A_RUN * runs) < fit.regression.unknowns:
            fit.level = max(fit.level, choice.error / BEST_GAIN)
        return fit, clean

    def _member(self, main: Fit, width: int, clean: bool, index: int) -> tuple[Fit, Samples]:
        """Fewer features, drawn afresh, on half of the runs; and rows of the other half."""
        stretch, shift, knee = VARIATIONS[index % len(VARIATIONS)]
        bandwidth, focus = main.design.bandwidth * stretch, max(main.design.focus + shift, 0.0)
        knee = knee if self.settings.low_knees else main.design.knee
        design = replace(main.design, bandwidth=bandwidth, focus=focus, knee=knee)
        inside = self.everything.half(self.draws)
        rows, rest = self.everything[inside], self.everything[~inside]
        rest = rest.thinned(JUDGED_ROWS, self.draws)
        width = max(int(MEMBER_SHARE * width), min(width, PILOT_WIDTH, len(rows) // ROWS_A_FEATURE))
        fit = self._reduce(design, width, rows, MAIN_STREAM + 1 + index, clean)
        fit.level, fit.noise = _level(fit, main.level), main.level
        fit.solve(self.settings.first_damping)
        if (unseen := fit.error(rest)) > OVERFITTED * fit.level:
            fit.inflation = min(UNSEEN_SHARE * unseen / max(fit.level, 1e-300), MOST_INFLATION)
            fit.level *= fit.inflation
        return fit, rest

    def _reduce(self, design: Design, width: int, rows: Samples, stream: int, clean: bool) -> Fit:
        return self.fitter.reduce(design, width, rows, stream, SKETCH if clean else None)


def _is_overfitted(member: Fit, unseen: Samples) -> bool:
    """Whether it does far worse on other runs than on its own, which noise would not cause."""
    return member.error(unseen) > OVERFITTED * (member.regression.residual or 0.0)


def _level(member: Fit, main_level: float) -> float:
    """A member's residual, which is not believed if it is far below the main fit's."""
    return max(member.regression.residual or main_level, LEAST_LEVEL * main_level)
