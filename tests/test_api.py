import numpy as np
import pytest
import torch

import lno_lightning as lno

MISTAKES = {
    "Wrap a module": lambda m, d: lno.fit(d, torch.nn.Linear(1, 1)),
    "operator must be": lambda m, d: lno.fit(d, lno.RandONet),
    "class and its arguments": lambda m, d: lno.Network(torch.nn.Linear(1, 1)),
    r"forward\(state, parameter\)": lambda m, d: lno.fit(
        d, lno.Network({"_target_": torch.nn.Tanh})
    ),
    "branch_width must be an integer": lambda m, d: lno.RandONet(branch_width=1e2),
    "parameter must be a number": lambda m, d: lno.steady_states(m, [1, 2]),
    "parameter_range must be a list": lambda m, d: lno.bifurcation_diagram(m, 2),
    "instance of Model": lambda m, d: lno.bifurcation_diagram(d),
    "instance of Solver": lambda m, d: lno.bifurcation_diagram(m, solver={"tolerance": 1e-8}),
    "A state must be": lambda m, d: lno.simulate(m, np.sin, 2, 1),
    "has shape": lambda m, d: m(np.zeros(7), 1.0),
    "dt must be a number": lambda m, d: lno.Trajectories.from_arrays([], [0, 1], np.arange(3)),
    "outside the domain": lambda m, d: m.at(d.snapshots[0], [1.5]),
    "cannot be written": lambda m, d: m.save(f"{__file__}/model.ckpt"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(bratu, bratu_data, message):
    with pytest.raises(lno.InputError, match=message):
        MISTAKES[message](bratu, bratu_data)


def test_numpy_scalars_and_earlier_results_are_accepted(bratu):
    (steady,) = lno.steady_states(bratu, np.float32(2), guess=np.zeros(51))
    (again,) = lno.steady_states(bratu, torch.tensor(2.0), guess=steady)
    np.testing.assert_allclose(again.state, steady.state, atol=1e-9)
    assert len(repr(again)) < 600
