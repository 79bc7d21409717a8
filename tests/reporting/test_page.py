"""report.html as text, and in Debian's Chromium with the network off."""

import json
import re
import shlex
import shutil
from dataclasses import replace
from html import unescape

import numpy as np
import pytest

import lno_lightning as lno
from lno_lightning.reporting.advice import advise
from lno_lightning.reporting.page.document import page as page_of
from lno_lightning.reporting.scenes.gallery import Gallery

MARKUP = "</script><b id=leak>x</b> & %{x} $a$"
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}


def page(findings, *more):
    return page_of(Gallery(findings), *more)


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")):
        pytest.skip("There is no browser; install Debian's chromium, as .ci/run does.")
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=path, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture
def opened(browser, tmp_path):
    """Open the page of some findings. It may ask for nothing else, and may log no error."""
    complaints, contexts = [], []

    def load(findings, results=None, **device):
        path = tmp_path / "report.html"
        path.write_bytes(page(findings, results or {}, advise(findings, {})))
        contexts.append(browser.new_context(offline=True, **device))
        tab = contexts[-1].new_page()
        tab.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        tab.on("pageerror", complaints.append)
        tab.on(
            "request",
            lambda x: (
                x.url.startswith(("data:", "blob:", path.as_uri())) or complaints.append(x.url)
            ),
        )
        tab.goto(path.as_uri())
        return tab

    yield load
    for context in contexts:
        context.close()
    assert complaints == []


def place(tab, x, y):
    """Where a point of the first diagram is on the screen."""
    plot = tab.locator(".scene").first
    plot.scroll_into_view_if_needed()
    across, up = plot.evaluate("plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]")
    box = plot.locator(".nsewdrag").bounding_box()
    return (
        box["x"] + box["width"] * np.interp(x, across, (0, 1)),
        box["y"] + box["height"] * np.interp(y, up, (1, 0)),
    )


def shown(tab, caption, title, view=0):
    """The traces of the panel with that title, once the caption says that."""
    section = tab.locator(".explorer").nth(view)
    section.locator(".caption", has_text=caption).wait_for()
    return section.locator("figure", has_text=title).locator(".plot").evaluate("plot => plot.data")


def test_pointing_at_a_branch_shows_that_state(opened, made):
    tab, x = opened(lno.Findings(made.fold())), np.linspace(0, 1, 24)
    assert "tips at heat = 2.000 ± 0.004 W as heat rises" in tab.locator("#answer").inner_text()
    for size, caption in ((0.5, "1.75 W: stable"), (1.5, "1.75 W: 1 unstable mode")):
        tab.mouse.move(*place(tab, 1.75, size))
        _, upper, state = shown(tab, caption, "State")
        assert state["y"] == pytest.approx(size * np.exp(-(x**2)), abs=1e-4)
        assert upper["y"] == pytest.approx(1.02 * size * np.exp(-(x**2)), abs=1e-4)
        assert shown(tab, caption, "Spectrum")[0]["x"] == pytest.approx([2 * (size - 1), -3, -3])
        assert shown(tab, caption, "mode")[0]["y"] == pytest.approx(np.exp(-(x**2)), abs=1e-4)

    tab.select_option(".height select", "norm of c [mol/l]")
    tab.select_option(".field select", "c [mol/l]")
    field = -0.5 * 1.9 * np.cos(3 * x)
    tab.mouse.move(*place(tab, 1.19, np.sqrt(np.mean(field**2))))
    assert shown(tab, "Not trusted: it lies outside", "State")[-1]["y"] == pytest.approx(
        field, abs=1e-4
    )


def test_a_phone_shows_a_tapped_state_and_does_not_scroll_sideways(opened, made):
    results = {"overrides": ["system.path=" + "long/" * 30]}
    tab = opened(lno.Findings(made.fold("variables")), results, **PHONE)
    tab.touchscreen.tap(*place(tab, 1.75, 0.5))
    assert shown(tab, "1.75 W: stable", "State")[0]["y"] == pytest.approx([0.5, -0.25])
    assert tab.evaluate("document.documentElement.scrollWidth") == 360


def test_images_maps_and_orbits_have_their_views(opened, made):
    *states, orbit = made.solutions("masked")
    tab = opened(lno.Findings(made.fold("volume", 6), states, [orbit], two_parameter=made.cusp()))
    x = np.linspace(0, 1, 6)
    tab.locator(".cut select").first.select_option("x = 0.6")
    image = np.array(shown(tab, "fold", "State")[0]["z"])
    assert image == pytest.approx(np.exp(-(0.36 + x[:, None] ** 2 + x**2)), abs=1e-4)

    tab.locator(".along").nth(1).press("Home")
    assert shown(tab, "Fold on curve 0 at a = 0.370386", "State", 1)[0]["y"][0] == pytest.approx(
        -0.57
    )

    tab.get_by_role("button", name="orbit 0").click()
    tab.locator(".time input").nth(2).press("End")
    image = np.array(shown(tab, "Orbit of period 5", "T [K] at t = 4.917", 2)[0]["z"], float)
    np.testing.assert_allclose(image, orbit.state[-1, 0], atol=1e-4)  # with NaN where it is masked
    assert shown(tab, "Orbit", "Floquet", 2)[1]["x"] == [1, 0.3]


def test_a_wave_travels_the_way_of_its_speed(opened, made):
    tab = opened(lno.Findings(steady_states=made.ring()))
    (movie,) = shown(tab, "wave of speed 0.5", "The wave")
    assert [movie["y"][np.argmax(movie["z"][row])] for row in (0, 10)] == pytest.approx([5.2, 9.2])


def test_names_from_a_file_stay_text(opened, made):
    diagram = made.fold()
    names = {"parameter": MARKUP, "field_names": (MARKUP, "c"), "axis_names": (MARKUP,)}
    diagram = replace(diagram, labels=replace(diagram.labels, time_unit=MARKUP, **names))
    results = {"overrides": [MARKUP], "fit": {"data": [MARKUP], "notes": [MARKUP]}, "error": MARKUP}
    tab = opened(lno.Findings(diagram), results)
    assert tab.locator("#leak").count() == 0
    assert tab.locator(".scene .xtitle").text_content() == MARKUP
    assert tab.locator(".panels .xtitle").first.text_content() == MARKUP
    assert tab.locator("pre").text_content() == f"lno '{MARKUP}'"


@pytest.mark.parametrize(("kind", "size", "points"), [("image", 100, 301), ("line", 40, 20_001)])
def test_the_page_of_a_large_result_is_small_and_keeps_its_special_point(made, kind, size, points):
    text = page(lno.Findings(made.fold(kind, size, points)), {})
    (view,) = json.loads(re.search(rb'id="data">(.*?)</script>', text)[1])
    assert len(text) < 8e6 and len(view["stops"]) >= 100
    assert len(view["stops"]) + view["omitted"] == points
    assert [stop["x"] for stop in view["stops"] if stop["name"]] == [2.0]


def test_a_shell_reads_the_command_back():
    overrides = ["system.path='my runs.npz'", "a=[1, 2]", "b='$HOME'", "seed=1"]
    command = re.search("<pre>(.*)</pre>", page(lno.Findings(), {"overrides": overrides}).decode())[
        1
    ]
    assert shlex.split(unescape(command)) == ["lno", *overrides]


def test_the_page_can_be_switched_off(tmp_path):
    lno.save(tmp_path, page=False)
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]
    lno.save(tmp_path)
    assert (tmp_path / "report.html").is_file()


def test_a_notebook_shows_models_and_results(bratu, made):
    assert f"{bratu.fit['test_mse']:.3g}" in bratu._repr_html_()
    diagram = made.fold()
    html = replace(diagram, labels=replace(diagram.labels, parameter=MARKUP))._repr_html_()
    assert "The system tips at &lt;/script&gt;" in html and "<b id" not in html
    assert html.count("data:image/png") == 1 and len(html) < 200_000
    states = lno.steady_states(bratu, 2.0)
    assert "there are 2 steady states (1 stable)" in states._repr_html_()
