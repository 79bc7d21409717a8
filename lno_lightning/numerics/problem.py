"""Fixed points of a time-stepper, as zeros of F(z) = u - S(u, p) in scaled coordinates."""

from copy import copy
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import pad

from lno_lightning.numerics.coordinates import ScaledStepper, Solver
from lno_lightning.numerics.jacobian import Jacobian
from lno_lightning.numerics.solvers.krylov import gaussian
from lno_lightning.numerics.solvers.low_rank import Broyden
from lno_lightning.numerics.solvers.newton import Root, kept, newton
from lno_lightning.numerics.spectrum import Spectrum
from lno_lightning.support.errors import require

__all__ = ["Jacobian", "Problem", "Solver", "Spectrum"]


class Problem(ScaledStepper):
    def correct(
        self,
        guess: Tensor,
        normal: Tensor,
        *,
        tolerance: float | None = None,
        gain: float = 0.0,
        patient: bool = False,
    ) -> Root:
        """The zero of F on the hyperplane through `guess`. Only a patient solve backtracks far.

        It is also done once the residual has shrunk by the factor `gain`.
        """
        tolerance = self.tolerance if tolerance is None else tolerance
        if not patient and (old := self.nearby(guess)) and old.small:
            # A secant method needs more residuals, and no Jacobian, which costs many.
            solve = Broyden(old.factored(normal))
            root = newton(
                self.residual,
                solve,
                guess,
                tolerance=tolerance,
                gain=gain,
                max_iterations=10,
                backtracks=0,
                memory=1,
            )
            if root.converged or root.residual <= self.tolerance / 30:  # ample, if less than asked
                return root if root.converged else replace(root, status="floor")
        jacobian = kept(lambda z: Jacobian(self, z), 0.03)

        def step(z: Tensor, residual: Tensor) -> Tensor:
            enough = min(max(0.1 * tolerance / float(residual.norm()), gain / 3, 1e-6), 1e-2)
            return jacobian(z, residual).solve(
                pad(residual, (0, 1)), normal[None], tolerance=enough
            )

        return newton(
            self.residual,
            step,
            guess,
            tolerance=tolerance,
            gain=gain,
            max_iterations=self.solver.max_iterations if patient else 10,
            backtracks=8 if patient else 1,
        )

    def check_derivative(self, z: Tensor) -> None:
        """Refuse a stepper whose derivative is lost, as it is behind `detach` or `item`."""
        if self.shifts is not None:
            fixed = copy(self)
            fixed.shifts = None
            return fixed.on(self.plain).check_derivative(z)
        direction, h = gaussian(z, len(z)) / len(z) ** 0.5, 1e-4
        claimed = direction[:-1] - Jacobian(self, z).push(direction[None])[0]
        measured = (self.residual(z + h * direction) - self.residual(z - h * direction)) / (2 * h)
        return require(
            not float((claimed - measured).norm()) > 0.1 * float(measured.norm()) + 1e-5,
            "The time-stepper's derivative disagrees with finite differences, so its multipliers "
            "would be wrong. Set `derivative=finite_difference`.",
        )
