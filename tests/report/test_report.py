import os
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

import testbed
from testbed.report.comparison import compare
from testbed.report.groups import groups_of
from tests.support import SMALL_MEDIA, command, need, write_scenario

HOSTILE = r"</script><img src=x onerror=alert(1)>"
FIGURES = (
    *("filmstrip", "curves", "heat-map", "mos-traces", "mos-traces-2"),
    *("fluidity-curves", "fluidity-traces", "feedback", "close-up"),
)
GRID = SMALL_MEDIA + (
    "duration: 12s\nrepeat: 4\nmodels: [fluidity]\n"
    "impairments: [{from: 2s, to: 6s, down: {loss: $loss, rate: $rate}}]\n"
    "sweep: {loss: [0%, 1%, 10%], rate: [1Mbit, 250kbit]}\nexpect: [mean(mos_mean) > 4]\n"
)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grid")
    return testbed.run(write_scenario(folder, GRID), out=folder / "out", engine="virtual", report=False)


@pytest.fixture(scope="module")
def drawn(grid):
    command("report", grid.path, cold=True)
    return grid


@pytest.fixture(scope="module")
def open_page():
    need("chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)

        def visit(path):
            page, faults = browser.new_page(), []
            page.on("pageerror", lambda error: faults.append(error))
            page.on("dialog", lambda dialog: faults.append(dialog))
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))
            page.goto(path.as_uri())
            return page, faults

        yield visit
        browser.close()


@pytest.mark.peers
def test_the_page_alone_opens_in_chromium_with_every_image_and_no_error(drawn, open_page, tmp_path):
    page, faults = open_page(shutil.copy(drawn.path / "report.html", tmp_path / "alone.html"))
    assert page.locator("h2").first.inner_text() == "Findings"
    assert (
        "Missed in" in page.locator(".findings").inner_text()
        and "beyond noise" in page.locator(".findings").inner_text()
    )
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == len(FIGURES) and min(widths) > 300
    for _ in range(24):
        page.get_by_label("Next run").click()
        assert page.locator(".chart polyline").count() >= 4 and "NaN" not in page.locator(".chart").inner_html()
    assert faults == []


@pytest.mark.peers
def test_the_table_gives_students_interval(drawn, open_page):
    page, _ = open_page(drawn.path / "report.html")
    scores = [row["mos"] for row in drawn.summary() if (row["loss"], row["rate"]) == ("10%", "1Mbit")]
    low, high = stats.ttest_1samp(scores, 0).confidence_interval()
    cells = page.locator("tbody tr").nth(4).locator("td").all_inner_texts()
    assert cells[:4] == ["10%", "1Mbit", "4 of 4", f"{(low + high) / 2:.2f} ± {(high - low) / 2:.2f}"]


@pytest.mark.peers
def test_each_figure_comes_in_three_formats_one_column_wide(drawn):
    assert {path.name for path in (drawn.path / "figures").iterdir()} == {
        f"{n}.{k}" for n in FIGURES for k in ("png", "svg", "pdf")
    }
    assert all(b"/MediaBox [ 0 0 252 " in (drawn.path / f"figures/{name}.pdf").read_bytes() for name in FIGURES[1:])


@pytest.mark.peers
def test_a_figure_of_fluidity_cannot_be_taken_for_one_of_mos(drawn):
    for name in FIGURES:
        text = (drawn.path / f"figures/{name}.svg").read_text()
        own, other = ("MOS", "fluidity") if FIGURES.index(name) < 5 else ("fluidity", "MOS")
        labels = " ".join(re.findall("<!-- (.*) -->", text))
        assert own in labels and other not in labels, name


@pytest.mark.peers
def test_a_report_needs_only_the_stored_results_and_makes_their_media_again(drawn, tmp_path):
    moved = shutil.copytree(drawn.path, tmp_path / "moved", ignore=shutil.ignore_patterns("figures", "*.html"))
    command("report", moved, env={**os.environ, "TESTBED_CACHE": str(tmp_path / "empty")})
    assert (moved / "report.html").read_bytes() == (drawn.path / "report.html").read_bytes()


@pytest.mark.peers
def test_users_text_stays_text(open_page, tmp_path):
    (tmp_path / "a.txt").write_text("1\n")
    for name in ("<img src=x onerror=alert(1)>", r"$\bad{$"):
        (tmp_path / name).write_text("1\n")
    text = SMALL_MEDIA + f"# {HOSTILE}\nduration: 4s\nlink: {{down: {{trace: $t}}}}\n"
    text += r"sweep: {t: [a.txt, '<img src=x onerror=alert(1)>', '$\bad{$']}"
    results = testbed.run(write_scenario(tmp_path, text), out=tmp_path / "o", engine="virtual")
    page, faults = open_page(results.path / "report.html")
    assert faults == [] and page.locator("img[src=x]").count() == 0
    assert page.locator("td.text").all_inner_texts()[1:] == ["<img src=x onerror=alert(1)>", r"$\bad{$"]


@pytest.fixture(scope="module")
def compared(grid):
    def again(name, *changes):
        scenario = testbed.load_scenario(grid.path / "scenario.yaml", changes)
        return testbed.run(scenario, out=grid.path.parent / name, engine="virtual", report=False)

    reseeded, concealed = again("b", "seed=2"), again("c", "clients.viewer.on_loss=conceal", "sweep.rate=[1000kbit]")
    said = command("report", grid.path, reseeded.path, concealed.path, "--out", grid.path.parent).stdout
    return reseeded, concealed, said


def test_a_comparison_finds_a_real_difference_and_none_in_noise(grid, compared):
    reseeded, concealed, said = compared
    noise, effect = (compare(groups_of(grid.rows()), groups_of(b.rows())) for b in (reseeded, concealed))
    assert {(line.verdict, line.difference.paired) for line in noise} == {("within noise", False)}
    assert all(line.difference.paired for line in effect) and len({line.case for line in effect}) == 3
    assert {line.case for line in effect if line.verdict == "beyond noise"} == {"loss 10%, rate 1Mbit"}
    assert "None of the" in said and "loss 10%, rate 1Mbit: " in said and "3 cases are in only one" in said


@pytest.mark.peers
def test_a_comparisons_page_marks_the_difference(grid, compared, open_page):
    page, faults = open_page(grid.path.parent / "comparison.html")
    assert faults == [] and page.locator("tr.marked").count() > 0
