"""What the report says and draws of the fit itself."""

import json
import math

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.output import write_all
from lno_lightning.reporting.terminal import summarise
from lno_lightning.results.fit import FitQuality

T = np.linspace(0, 6, 40)
RUN = {
    "t": T.tolist(),
    "time_unit": "s",
    "names": ["angle [rad]"],
    "recorded": [np.sin(T).tolist()],
    "predicted": [(np.sin(T) + 0.01).tolist()],
    "band": [[0.02] * len(T)],
    "error_percent": 1.2345,
    "held_out": True,
}
SMALL = lno.RandONet(branch_width=30)


def test_the_report_opens_with_the_free_run_and_the_noise(tmp_path):
    fit = {"free_run": RUN, "sensor_noise": [0.1], "process_noise": [0.2], "stride": 7, "delays": 2}
    results = write_all(tmp_path, lno.Findings(), {"fit": fit})
    opening = (tmp_path / "report.html").read_text().partition("What was found")[0]
    for text in (
        "has an error of 1.23%",
        'alt="free run"',
        "sensor noise of 0.1, and random kicks of 0.2 a step",
        "one step spans 7 samples and the state includes 2 earlier steps",
    ):
        assert text in opening
    assert np.load(tmp_path / results["fit"]["free_run"]["file"])["band"].tolist() == RUN["band"]


def test_the_band_is_three_uncertainties_wide():
    ((scene,),) = FitQuality({"free_run": RUN}).scenes(None).values()
    lower, upper = np.split(scene.marks[-1].y[0], 2)
    assert upper[::-1] - lower == pytest.approx(0.12)
    assert (scene.across, scene.heights) == ("t [s]", ["angle [rad]"])


def test_a_run_that_blows_up_is_said_to_and_leaves_the_record_in_view(tmp_path):
    wild = [[0.0, 1e3, 1e200, math.inf] + [math.nan] * (len(T) - 4)]
    fit = {"free_run": RUN | {"predicted": wild, "band": wild, "error_percent": math.inf}}
    write_all(tmp_path, lno.Findings(), {"fit": fit})
    assert "the model blows up" in (tmp_path / "report.html").read_text()
    ((scene,),) = FitQuality(fit).scenes(None).values()
    assert np.abs(scene.limits[1]).max() < 4


def test_the_free_run_is_over_a_record_that_moves():
    """Four runs in five rest at zero, and for longer than the others last."""
    starts = np.random.default_rng(0).uniform(0.5, 1, 200)
    runs = [x * 0.8 ** np.arange(6) if i % 5 == 0 else np.zeros(9) for i, x in enumerate(starts)]
    data = lno.Trajectories.from_arrays([run[:, None] for run in runs], dt=1.0)
    run = lno.fit(data, SMALL, delays=0).fit["free_run"]
    assert run["recorded"][0][0] >= 0.5 and run["error_percent"] < 0.1


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_fit_that_explains_little_says_that_first(share, tmp_path, capsys, caplog):
    """x' = √share·x + kicks. A second variable, in far larger units, follows the same law."""
    rng = np.random.default_rng(0)
    states = [rng.normal(size=(600, 2))]
    for _ in range(4):
        states.append(share**0.5 * states[-1] + (1 - share) ** 0.5 * rng.normal(size=(600, 2)))
    data = lno.Trajectories.from_arrays(np.stack(states, 1) * [1, 1e3], dt=1.0)
    model = lno.fit(data, SMALL, delays=0)
    assert model.fit["test_explained"] == pytest.approx(share, abs=0.1)
    assert ("The fit explains only" in caplog.text) == (share < 0.5)
    lno.save(tmp_path, model, page=False)
    summarise(lno.Findings(), json.loads((tmp_path / "results.json").read_text()), "")
    assert capsys.readouterr().out.startswith("The fit explains only") == (share < 0.5)
