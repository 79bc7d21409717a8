import numpy as np
import pytest

import lno_lightning as lno
from benchmarks.odes import runge_kutta

QUICK = lno.Continuation(max_step=0.2, starts=1, deflation=False)


def hopf_point(step, dt, size=2, bounds=(-0.3, 0.2), guess=0.0, dense_limit=256, **options):
    system = lno.from_function(
        step, dt, guess=np.full(size, guess), parameter_range=bounds, batched=True, **options
    )
    solver = lno.Solver(dense_limit=dense_limit)
    diagram = lno.bifurcation_diagram(system, continuation=QUICK, solver=solver)
    (point,) = (point for point in diagram.special_points if point.kind == "hopf")
    return point, system, diagram


@pytest.mark.parametrize(("dt", "dense_limit"), [(0.1, 256), (0.1, 0), (1e-4, 256)])
@pytest.mark.parametrize("coupling", [-2.0, 1.0])
def test_the_coefficient_with_quadratic_terms_and_a_slaved_mode(coupling, dt, dense_limit):
    def rate(u, p):
        x, y, w = u
        return (
            p * x - 2 * y + x * x + x * y + coupling * x * w,
            2 * x + p * y + coupling * y * w,
            x * x + y * y - w,
        )

    point = hopf_point(runge_kutta(rate, dt, 4), dt, 3, dense_limit=dense_limit, exact=True)[0]
    # r' = ar³, where w = r² gives the coupling, and the quadratic terms give f_xy·f_xx/(16ω).
    exact = 2 * (coupling + 2 / 32) / 2
    assert point.lyapunov_coefficient == pytest.approx(exact, rel=1e-5)
    assert point.lyapunov_uncertainty < 1e-3
    assert point.criticality == ("supercritical" if coupling < 0 else "subcritical")


@pytest.mark.parametrize("shear", [0.0, 1.0])
def test_a_coefficient_of_zero_is_left_open(shear):
    def step(u, p):
        z = u[:, 0] + 1j * u[:, 1]
        z = z * np.exp(0.1 * (p + 1j + 1j * shear * abs(z) ** 2))
        return np.stack([z.real, z.imag], 1)

    point = hopf_point(step, 0.1, exact=True)[0]
    assert point.criticality == "undetermined"
    assert abs(point.lyapunov_coefficient) < point.lyapunov_uncertainty < 1e-4


def test_a_map_has_the_criticality_of_its_invariant_circle_and_no_orbits():
    def delayed_logistic(u, p):
        return np.stack([p * u[:, 0] * (1 - u[:, 1]), u[:, 0]], 1)

    point, system, diagram = hopf_point(delayed_logistic, 1, 2, (1.7, 2.2), 0.5, discrete=True)
    assert (point.criticality, point.lyapunov_uncertainty) == ("supercritical", None)
    assert point.lyapunov_coefficient == pytest.approx(-1, abs=1e-6)
    assert lno.orbit_branches(system, diagram) == []
    with pytest.raises(lno.InputError, match="The step is a map"):
        lno.periodic_orbits(system, 2.1)


def test_a_strong_resonance_of_a_map_is_left_open():
    def quarter_turn(u, p):
        z = u[:, 0] + 1j * u[:, 1]
        z = 1j * z * (1 + p - abs(z) ** 2) + 3 * z.conj() ** 3
        return np.stack([z.real, z.imag], 1)

    assert hopf_point(quarter_turn, 1, discrete=True)[0].criticality == "undetermined"
