"""The page in headless Chromium."""

import json
import shutil

import pytest

import jaxorpd

HOSTILE = '</script><img src="x.png"><a href="x">$\\frac & 50%_#{x}</a>'

COLLISIONS = """plots => plots.flatMap(plot => {
  const texts = [...plot.querySelectorAll('.xtick text, .ytick text, .gtitle, .modebar')];
  const boxes = texts.map(text => text.getBoundingClientRect());
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 3
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  return texts.filter((_, k) => boxes.slice(0, k).some(box => meet(box, boxes[k])))
    .map(text => `${plot.closest('figure').id}: ${text.textContent}`);
})"""


@pytest.fixture
def opened(browser):
    """Open a page with nothing beside it, and check at the end that nothing went wrong."""
    problems, requests = [], []
    context = browser.new_context(offline=True, viewport={"width": 1200, "height": 800})
    context.set_default_timeout(120_000)
    page = context.new_page()
    page.on("console", lambda line: line.type == "error" and problems.append(line.text))
    page.on("pageerror", problems.append)
    page.on("request", lambda request: requests.append(request.url))

    def open_alone(report):
        alone = report.parent.parent / "alone.html"
        shutil.copy(report, alone)
        page.goto(alone.as_uri())
        page.wait_for_selector("body[data-drawn=all]")
        requests.remove(alone.as_uri())
        return page

    yield open_alone
    context.close()
    assert problems == []
    assert [url for url in requests if not url.startswith(("data:", "blob:"))] == []


def turns_when_dragged(page, scene):
    eye = "plot => plot._fullLayout.scene._scene.getCamera().eye.x"
    scene.scroll_into_view_if_needed()
    before, box = scene.evaluate(eye), scene.bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 200)
    page.mouse.down()
    for x in (225, 250, 275, 300):
        page.mouse.move(box["x"] + x, box["y"] + 200)
        page.evaluate("new Promise(requestAnimationFrame)")
    page.mouse.up()
    page.wait_for_timeout(300)
    return abs(scene.evaluate(eye) - before) > 0.1


def test_every_chart_of_a_sweep_is_drawn_and_a_front_turns_and_answers(opened, sample_report):
    page = opened(sample_report)
    drawn = "plots => plots.map(p => p.querySelectorAll('.trace path, canvas').length)"
    marks = page.eval_on_selector_all(".plot", drawn)
    assert len(marks) > 15
    assert min(marks) > 0
    assert page.eval_on_selector_all(".plot", COLLISIONS) == []
    assert page.locator("[data-title*=loud], [data-title*=hare]").count() == 0

    point = page.locator("#figure-ieee30_19-loss-vd-lindex-front .point").first
    point.scroll_into_view_if_needed()
    point.hover(force=True)
    assert "tap:6-9 = " in page.wait_for_selector(".hovertext").text_content()

    scene = page.locator("#figure-ieee30_19-loss-vd-lindex-front-3d .plot").last
    scene.scroll_into_view_if_needed()
    assert "mesh3d" in scene.evaluate("plot => plot.data.map(trace => trace.type)")
    # WebGL reads the mouse once a frame, so on a busy machine a whole drag can fall between two.
    assert any(turns_when_dragged(page, scene) for _ in range(20))


def test_names_from_files_stay_text_in_a_runs_report(opened, sample, tmp_path):
    text = next(sample.glob("runs/*/seed-4.json")).read_text()
    for name in ("ieee30_19", "vg:1"):
        text = text.replace(f'"{name}"', json.dumps(f"={HOSTILE}{name}"))
    folder = tmp_path / "run"
    folder.mkdir()
    (folder / "result.json").write_text(text)
    page = opened(jaxorpd.write_report(folder))

    assert HOSTILE in page.inner_text("h1")
    assert HOSTILE in page.text_content("#figure-controls .xtick")
    assert page.locator("img, a[href=x], svg a").count() == 0
    assert "\"'=</script>" in (folder / "tables" / "controls.csv").read_text()
    latex = (folder / "tables" / "controls.tex").read_text()
    assert r"\$\textbackslash{}frac" in latex
    assert r"50\%\_\#\{x\}" in latex
