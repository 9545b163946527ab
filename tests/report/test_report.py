"""Every experiment through to its report, and how a report picks its axes."""

import io
import re
from contextlib import contextmanager
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from PIL import Image
from runs import inline, result_files, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.report import background, formatting, page
from lexbatch.report.charts.spec import Bars, Curve, Picture
from lexbatch.report.charts.style import SOLVER_STYLES
from lexbatch.report.render.drawing import render
from lexbatch.settings.defaults import experiments
from lexbatch.statistics.exact import exact_blocking

pytestmark = pytest.mark.usefixtures("in_tmp")

OWN_FIGURES = {
    "audit": {"not_lex", "not_wlex", "misplaced"},
    "converters": {"conversions"},
    "design": {"waits"},
    "fairness": {"min_allocation_diff", "jain_diff", "session_blocking", "session_allocation"},
    "isolation": {"class_blocking", "class_allocation"},
    "pool": {"class_blocking"},
    "neutral": {"jain_diff"},
    "price": {"conversions"},
    "rare": {"class_blocking"},
    "tiers": {"class_blocking", "class_allocation", "min_weighted_allocation"},
    "paper": {"paper_figures_6_to_8", "paper_figures_9_to_11", "paper_numbers"},
    "scaling": {"microseconds"},
    "trace": {"session_totals", "session_blocking"},
}


class Page(HTMLParser):
    def __init__(self, run):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(run, "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def figures(monkeypatch):
    """The specs by name, kept for inspection instead of being drawn."""
    kept = {}

    @contextmanager
    def keep(specs):
        kept.clear()
        kept.update({spec.name: spec for spec in specs})
        yield [(spec, Picture({"png": b""}, 0, "")) for spec in specs]

    monkeypatch.setattr(page, "rendering", keep)
    monkeypatch.setattr(background, "_start", lambda: None)
    return kept


def curves(panel, **style):
    wanted = style.items()
    return [mark for mark in panel.marks if isinstance(mark, Curve) and wanted <= mark.style._asdict().items()]


@pytest.mark.parametrize("name", experiments())
@pytest.mark.slow
def test_every_experiment_runs_to_its_figures(name, figures):
    run = inline(f"+experiment={name} instances=3")
    assert {row["instances"] for row in summary_of(run)} == {3}
    assert {"blocking", *OWN_FIGURES.get(name, ())} <= figures.keys()
    assert ("paper_numbers" in figures) == (name == "paper")
    assert all(panel.x.label and panel.y.label and panel.marks for spec in figures.values() for panel in spec.panels)
    # Drawing is slow, so this draws only the figures that the experiment is for.
    for figure in OWN_FIGURES.get(name, ["blocking"]):
        files = render(figures[figure]).files
        assert files["pdf"].startswith(b"%PDF")
        red, _, blue = np.array(Image.open(io.BytesIO(files["png"])).convert("RGB")).T
        assert (red != blue).any(), f"{figure} has nothing in colour"


def test_the_page_is_self_contained_and_each_figure_is_also_a_file():
    run = inline("instances=1 solvers=[wlex]")
    report = Page(run)
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in report.links)
    for ending, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [path.read_bytes()[:4] for path in run.glob(f"figures/*.{ending}")] == [magic] * len(report.links) != []
    assert "instances=1" in report.text


def test_samples_lie_on_exact_curves_against_load(figures):
    run = inline("+experiment=blocking instances=200")
    (panel,) = figures["blocking"].panels
    assert panel.x.label[:4] == "Load"
    assert panel.y.log
    assert list(figures["blocking"].legend)[:6] == ["none", *(f"circular, K = {k}" for k in (2, 3, 5, 9)), "full"]
    colour = figures["blocking"].legend["circular, K = 3"].colour
    exact, samples = curves(panel, colour=colour)
    assert list(samples.y) == [row["blocking"] for row in summary_of(run) if row["k"] == 3]
    assert len(exact.x) > 3 * len(samples.x)
    assert exact.y == pytest.approx([exact_blocking(k=3, load=load) for load in exact.x])


def test_exact_curves_against_k_have_a_floor_and_are_only_for_maximum_solvers(figures):
    inline("sweep.wavelengths=16 sweep.k=[1,3,8] solvers=[wlex,first_fit] instances=50")
    (panel,) = figures["blocking"].panels
    (exact,), (floor,) = curves(panel, marker="", line="-"), curves(panel, line=":")
    assert list(exact.y) == pytest.approx([exact_blocking(16, k=k) for k in range(1, 9)])
    assert list(floor.y) == pytest.approx([exact_blocking(16, "full")] * 8)
    assert "first_fit (sampled only)" in figures["blocking"].legend


def test_the_axis_is_one_along_which_the_quantity_changes(figures):
    run = inline("sweep.wavelengths=32 sweep.load=[0.7,1.2] sweep.skew=[0,0.5,1,2] instances=300")
    assert figures["blocking"].panels[0].x.label.startswith("Load")
    assert figures["min_allocation"].panels[0].x.label.startswith("Skew")
    assert "idle session does not count" in figures["min_allocation"].caption
    assert "take them from the largest sessions" in Page(run).text


def test_blocking_by_class_is_that_of_the_rows_and_needs_no_rows(figures):
    settings = "+experiment=isolation instances=40"
    rows = rows_of(inline(settings)).to_pandas()
    inline(f"{settings} rows=false", "sums")
    small, hog = figures["class_blocking"].panels
    assert small.title == "small (11 sessions)"
    assert hog.title == "hog (1 session)"
    assert hog.x.label[:11] == "Load of hog"
    assert {panel.x.label for spec in figures.values() for panel in spec.panels} == {hog.x.label}
    for solver, style in figures["class_blocking"].legend.items():
        by_load = rows[rows.solver == solver].groupby("load")
        asked, given = (
            np.array([sum(part[name])[:11].sum() for _, part in by_load]) for name in rows.filter(like="session_")
        )
        assert curves(small, colour=style.colour)[0].y == pytest.approx(1 - given / asked)


def test_points_with_and_without_classes_are_drawn_apart(figures):
    cases = "[{load:[0.5,1]},{classes:{a:{load:[0.2,0.4,0.6]},b:{load:0.3}}}]"
    inline(f"sweep.wavelengths=8 sweep.cases={cases} solvers=[wlex] instances=20")
    places = [list(figures[name].panels[0].x.ticks) for name in ("blocking", "blocking_with_classes", "class_blocking")]
    assert places == [[0.5, 1], [0.2, 0.4, 0.6], [0.2, 0.4, 0.6]]


def test_points_with_different_classes_stand_side_by_side(figures):
    cases = "[{classes:{a:{load:[0.2,0.4]}}},{classes:{b:{load:[0.3,0.5],sessions:2}}}]"
    inline(f"sweep.wavelengths=8 sweep.cases={cases} solvers=[wlex] instances=5")
    names = list(figures["blocking"].panels[0].x.ticks.values())
    assert names == ["a (load 0.2)", "a (load 0.4)", "b (load 0.3)", "b (load 0.5)"]


def test_the_scale_holds_the_exact_curve_where_no_loss_was_seen(figures):
    inline("sweep.k=9 sweep.load=[0.3,0.5] solvers=[wlex] instances=5")
    assert figures["blocking"].panels[0].y.limits[0] < exact_blocking(k=9, load=0.3) < 1e-8
    assert "none seen (upper limit)" not in figures["blocking"].legend


def test_a_run_of_both_kinds_of_sampling_has_whole_curves(figures):
    run = inline("sweep.k=9 sweep.load=[0.3,0.4,1,1.2] sweep.sampling=auto solvers=[wlex] instances=20")
    assert {row["sampling"] for row in summary_of(run)} == {"plain", "rare"}
    assert [len(curve.x) for curve in curves(figures["blocking"].panels[0], marker="o")] == [4]
    assert "left out" in figures["min_allocation"].caption


def test_the_page_has_the_converters_that_the_rows_need(figures):
    run = inline("sweep.wavelengths=8 sweep.k=[2,3] solvers=[wlex_min_conversions] instances=1000")
    rows = rows_of(run).to_pandas().groupby("k").conversions
    assert curves(figures["conversions"].panels[0])[0].y == pytest.approx(rows.mean().to_numpy())
    assert list(curves(figures["converters"].panels[0])[0].y) == [sorted(counts)[-2] for _, counts in rows]
    assert "converters, 99.9% of slots" in Page(run).text


def test_the_papers_figures_say_that_they_need_rows(figures):
    run = inline("+experiment=paper instances=2 rows=false")
    assert "This run has no rows" in Page(run).text
    assert "blocking" in figures
    assert "paper_numbers" not in figures


def test_many_points_get_few_curves_and_panels(figures):
    many = str(list(range(1, 15))).replace(" ", "")
    run = inline(f"sweep.wavelengths=14 sweep.k={many} sweep.load={many} instances=2")
    assert max(len(spec.panels) for spec in figures.values()) == 12
    assert sum(label.startswith("K = ") for label in figures["blocking"].legend) == 10
    assert "10 of 14 curves are shown" in Page(run).text


@pytest.mark.usefixtures("figures")
def test_the_report_of_an_unfinished_run():
    run = inline("sweep.k=[1,3] instances=10")
    assert "unfinished" not in Page(run).text
    first = result_files(run)
    inline("sweep.k=[1,3] instances=30")
    for path in set(result_files(run)) - set(first):
        path.write_bytes(b"PAR1")
    assert main(["report", "run"]) == 0
    assert "This run is unfinished" in Page(run).text
    assert "20 instances" in Page(run).text
    for path in result_files(run):
        path.unlink()
    assert main(["report", "run"]) == 0
    assert "0 of its 2 points" in Page(run).text
    assert main(["report", "nowhere"]) == 2


def test_a_traces_largest_sessions_are_drawn_from_sums(figures):
    lines = [f"{slot},s{number},0,{number + 1}\n" for slot in range(2) for number in range(25)]
    Path("trace.csv").write_text("slot,session,wavelength,count\n" + "".join(lines))
    inline("sweep.traffic=trace sweep.trace=trace.csv solvers=[wlex] rows=false")
    (panel,) = figures["session_totals"].panels
    (bars,) = (mark for mark in panel.marks if isinstance(mark, Bars))
    drawn = {panel.y.ticks[place]: length for place, length in zip(bars.places, bars.lengths, strict=True)}
    assert list(drawn.items()) == [(f"s{number}", 2 * (number + 1)) for number in range(24, 4, -1)]


def test_session_totals_keep_labels_as_text():
    labels = ["$\\bad{$", "<script>alert(1)</script>", "=1+1", "[bold]x", "\U000f0001"]
    lines = [f"{slot},{label},0,{count + 1}\n" for slot in range(5) for count, label in enumerate(labels)]
    Path("trace.csv").write_text("slot,session,wavelength,count\n" + "".join(lines))
    run = inline("sweep.traffic=trace sweep.trace=trace.csv sweep.k=5 solvers=[wlex] title=<i>mine</i>")
    totals = pq.read_table(run / "session_totals.parquet").to_pydict()
    assert totals["session"] == labels
    assert totals["requests"] == [5, 10, 15, 20, 25]
    assert totals["allocation"] == [5] * 5
    report = Page(run)
    assert not report.tags & {"script", "i"}
    assert all(re.search(re.escape(f"{label}{5 * count}5"), report.text) for count, label in enumerate(labels, 1))
    assert "[1] is \U000f0001" in report.text


def test_weighted_classes_get_the_weighted_gain_and_a_scale_that_shows_the_least_loss(figures):
    run = inline("+experiment=tiers instances=300")
    (panel,) = figures["min_allocation_diff"].panels
    assert panel.y.label == "Lowest allocation / weight\nof wlex, less matching's"
    gains = [row["min_weighted_allocation_diff"] for row in summary_of(run) if row["solver"] == "wlex"]
    assert list(curves(panel)[0].y) == gains
    assert "gain in the lowest allocation / weight" in Page(run).text
    assert figures["jain_diff"].panels[0].y.label.startswith("Jain index of allocation / weight")
    assert figures["class_blocking"].panels[0].y.log


def test_a_point_without_weights_keeps_its_gain_beside_points_with_them(figures):
    run = inline("sweep.wavelengths=8 sweep.classes={a:{load:1,weight:[1,2]},b:{load:1}} instances=50")
    plain, weighted = (row for row in summary_of(run) if row["solver"] == "wlex")
    gains = [plain["min_allocation_diff"], weighted["min_weighted_allocation_diff"]]
    assert list(curves(figures["min_allocation_diff"].panels[0])[0].y) == gains


def test_sessions_are_drawn_on_a_grid_of_points_and_empty_slots_are_explained(figures):
    run = inline("+experiment=fairness instances=100")
    spec, models = figures["session_blocking"], ("bernoulli", "bursty", "waveband")
    titles = [f"{model}, sessions = 12, skew = {skew}" for model in models for skew in (0.5, 2)]
    assert [panel.title for panel in spec.panels] == titles
    assert spec.columns == 2
    assert Page(run).text.count("leaves out empty slots") == 2  # under the figure and above the table
    assert "favours some wavelengths" in figures["jain_diff"].caption


def test_gains_are_over_the_runs_own_baseline(figures):
    run = inline("sweep.classes={a:{load:1.5},b:{load:0.2}} solvers=[matching,wlex] baseline=wlex instances=50")
    (panel,) = figures["jain_diff"].panels
    assert panel.y.label == "Jain index\nof matching, less wlex's"
    row = lexbatch.load_summary(run, by_class=True).to_pylist()[1]
    assert row["solver"] == "matching"
    assert row["class"] == "b"
    assert row["blocking_diff"] > 0.1
    for text in ("Gains are over wlex", "blocking less wlex's", formatting.percent(row, "blocking_diff", signed=True)):
        assert text in Page(run).text


def test_a_shared_curve_has_the_style_of_its_leading_solver(figures):
    inline("sweep.wavelengths=8 sweep.load=[1,2] instances=20")
    assert figures["min_allocation"].legend["lex = wlex"] == SOLVER_STYLES["wlex"]


def test_the_exact_curve_along_the_pool_has_every_size(figures):
    inline("sweep.conversion=pool sweep.pool=[0,8,16] sweep.load=0.5 solvers=[wlex] instances=5")
    (exact,) = curves(figures["blocking"].panels[0], marker="", line="-")
    assert list(exact.x) == list(range(17))
    assert exact.y[::8] == pytest.approx([0.2034206, 0.01734245, 7.771637e-05])
