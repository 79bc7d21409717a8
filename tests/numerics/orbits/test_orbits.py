import numpy as np
import pytest

import lno_lightning as lno

DT = 0.1


def hopf(sign):
    """The exact flow of z' = (p + 2i)z + sign·|z|²z, with one more mode that decays."""

    def step(u, p):
        spread = np.expm1(2 * p * DT) / p if p else 2 * DT
        z = complex(u[0], u[1])
        z *= np.exp((p + 2j) * DT) / np.sqrt(1 - sign * abs(z) ** 2 * spread)
        return np.array([z.real, z.imag, np.exp(-DT) * u[2]])

    return lno.from_function(step, DT, guess=[0.1, 0, 0], parameter_range=(-0.5, 0.5), exact=True)


@pytest.mark.parametrize("dense_limit", [0, 256])
@pytest.mark.parametrize(("sign", "origin"), [(-1, "simulation"), (1, "hopf")])
def test_the_orbit_of_the_hopf_normal_form(sign, origin, dense_limit):
    solver = lno.Solver(dense_limit=dense_limit)
    (orbit,) = lno.periodic_orbits(hopf(sign), -sign / 4, origin=origin, solver=solver)
    assert orbit.period == pytest.approx(np.pi, abs=1e-6)  # no multiple of dt
    np.testing.assert_allclose(np.linalg.norm(orbit.state, axis=1), 0.5, atol=1e-6)
    exact = sorted([1, np.exp(sign * np.pi / 2), np.exp(-np.pi)], reverse=True)
    np.testing.assert_allclose(orbit.floquet_multipliers, exact, rtol=1e-5)
    assert orbit.unstable == (sign > 0) and orbit.trusted


@pytest.mark.parametrize(("sign", "criticality"), [(-1, "supercritical"), (1, "subcritical")])
def test_the_branch_from_a_hopf_point(sign, criticality, tmp_path):
    dynamics = hopf(sign)
    diagram = lno.bifurcation_diagram(dynamics)
    (point,) = diagram.special_points
    assert (point.kind, point.parameter, point.frequency) == (
        "hopf",
        pytest.approx(0, abs=1e-8),
        pytest.approx(2, abs=1e-8),
    )
    (branch,) = lno.orbit_branches(dynamics, diagram)
    assert (branch.criticality, branch.stop_reason) == (criticality, "parameter_bound")
    assert branch.orbits[-1].parameter == pytest.approx(-sign / 2)
    for orbit in branch.orbits:
        assert (orbit.state[0] ** 2).sum() == pytest.approx(-sign * orbit.parameter, abs=1e-6)
        assert orbit.unstable == (sign > 0)
    lno.save(tmp_path, diagram, [branch])
    assert criticality in (tmp_path / "results.json").read_text()


def test_no_orbit_is_a_clear_failure():
    with pytest.raises(lno.ConvergenceError, match="No periodic orbit"):
        lno.periodic_orbits(hopf(-1), -0.25)
