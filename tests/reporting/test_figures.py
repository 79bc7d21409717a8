from dataclasses import replace

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.figures import draw, png
from lno_lightning.reporting.scenes.gallery import Gallery
from lno_lightning.results import DataSample


def figure(name, *findings, **more):
    drawn = draw(Gallery(lno.Findings(*findings, **more)))
    return next(figure for key, figure in drawn if key == name)


def test_the_diagram_shows_stability_and_trust(bratu):
    drawn = figure("diagram", lno.bifurcation_diagram(bratu, (0, 3.8)))
    (axes,), heights = drawn.axes, {}
    for line in (line for line in axes.lines if len(line.get_ydata()) > 1):
        heights.setdefault((line.get_linestyle(), line.get_color()), []).extend(line.get_ydata())
    assert max(heights["-", "#0072B2"]) == pytest.approx(min(heights["--", "#0072B2"]), abs=0.2)
    assert max(heights["--", "#A8A8A8"]) > max(heights["--", "#0072B2"]) > 2.5
    png(drawn, 60)
    (label,) = axes.texts
    assert label.get_text().startswith("3.51")
    assert axes.bbox.count_contains(label.get_window_extent().corners()) == 4


def test_a_branch_of_one_point_is_drawn(made):
    diagram = made.fold(points=1)
    (axes,) = figure("diagram", replace(diagram, special_points=[])).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[1, 0]]]


def test_a_log_scale_gets_a_log_axis_with_the_files_names(made):
    diagram = made.fold()
    diagram = replace(diagram, labels=replace(diagram.labels, parameter_scale="log"))
    (axes,) = figure("diagram", diagram).axes
    assert (axes.get_xscale(), axes.get_xlabel(), axes.get_ylabel()) == (
        "log",
        "heat [W]",
        "max T [K]",
    )


def test_the_spectrum_shows_the_crossing_and_the_error_bars(made):
    crossing, rates = figure("spectrum", made.fold()).axes
    x, y = crossing.lines[1].get_data()
    assert y.min() < 0 < y.max() and x == pytest.approx(2 - y**2 / 4)
    bars = np.array(rates.collections[0].get_segments())[..., 0]
    assert bars == pytest.approx(np.array([[-0.05, 0.05], [-3.05, -2.95]]))


@pytest.mark.parametrize("kind", ["masked", "mesh"])
def test_a_hole_stays_empty(made, kind):
    axes = figure("profiles", steady_states=made.solutions(kind)[:1]).axes[0]
    image = axes.collections[0].get_array()
    x = np.linspace(0, 1, len(image))
    assert image.mask[len(x) // 2, len(x) // 2] and 0.05 < image.mask.mean() < 0.2
    assert np.abs(image - np.exp(-(x[:, None] ** 2) - x**2)).max() < 0.1


def test_a_volume_is_cut_three_ways(made):
    axes = figure("profiles", steady_states=made.solutions("volume")[:1]).axes
    assert [x.get_xlabel() + x.get_ylabel() for x in axes] == ["xy", "xz", "yz"] * 2


def test_variables_get_time_series_and_a_phase_portrait(made):
    *series, portrait = figure("orbit_0", orbits=made.solutions("variables")[2:]).axes
    assert [axes.get_ylabel() for axes in series] == ["T [K]", "c [mol/l]"]
    assert series[1].get_xlabel() == "t [s]" and portrait.get_xlabel() == "T [K]"


def test_many_states_get_a_panel_each_and_a_wave_moves(made):
    figures = lno.plot(made.ring())
    assert [len(axes.lines) for axes in figures["profiles"].axes] == [1] * 10
    image = figures["waves"].axes[0].collections[0].get_array()
    assert 0.4 * image[:, 50].argmax() == pytest.approx(5.2 + 0.5 * 40 * 50 / 199, abs=0.2)


def test_a_map_labels_its_regions_and_points(made):
    (axes,) = figure("two_parameter", two_parameter=made.cusp()).axes
    assert {text.get_text() for text in axes.texts} == {"1 stable", "2 stable", "cusp"}
    one, two, band = (patch.get_path() for patch in axes.patches)
    assert two.contains_point((0.1, 0.8)) and not one.contains_point((0.1, 0.8))
    assert band.contains_point((0.25 + 0.006, 0.75)) and not band.contains_point(
        (0.25 + 0.012, 0.75)
    )


def test_variables_are_drawn_within_the_range_of_the_data(made):
    steady = made.solutions("variables")[0]
    sample = DataSample(np.zeros(2), np.stack([steady.state - 3, steady.state + 5]))
    axes = figure("profiles", steady_states=[replace(steady, data=sample)]).axes[0]
    low, high = axes.get_xlim() - steady.state.ravel()[0]
    assert -4 < low <= -3 and 5 <= high < 6
