"""Every experiment through to its report, and how a report picks its axes."""

import re
from html.parser import HTMLParser
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from runs import inline, result_files, summary_of

from lexbatch.cli.main import main
from lexbatch.report import page
from lexbatch.settings.defaults import experiments
from lexbatch.sweep import plan

pytestmark = pytest.mark.usefixtures("in_tmp")

OWN_FIGURES = {
    "audit": {"not_lex", "not_wlex", "misplaced"},
    "fairness": {"min_allocation_diff", "jain_diff"},
    "paper": {"paper_figures_6_to_8", "paper_figures_9_to_11", "paper_numbers"},
    "scaling": {"microseconds"},
    "trace": {"session_totals"},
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
    """The figures by name, kept for a look instead of being rendered."""
    kept = {}

    def keep(folder, drawing):
        kept[drawing.name] = drawing.figure
        return drawing._asdict() | {"png": "", "width": 0}

    monkeypatch.setattr(page, "_store", keep)
    return kept


@pytest.mark.parametrize("name", experiments())
def test_every_experiment_runs_to_its_figures(name, figures):
    run = inline(f"+experiment={name} instances=3")
    assert {row["instances"] for row in summary_of(run)} == {3}
    assert {"blocking", *OWN_FIGURES.get(name, ())} <= figures.keys()
    assert ("paper_numbers" in figures) == (name == "paper")
    for figure in figures.values():
        assert figure.get_supxlabel() or figure.axes[0].get_xlabel()
        assert figure.get_supylabel() or figure.axes[0].get_ylabel()


def test_the_page_is_self_contained_and_each_figure_is_also_a_file():
    run = inline("instances=1")
    report = Page(run)
    assert all(link.startswith("data:image/png;base64,iVBOR") for link in report.links)
    for ending, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [path.read_bytes()[:4] for path in run.glob(f"figures/*.{ending}")] == [magic] * len(report.links) != []
    assert "python -m lexbatch instances=1" in report.text


def test_blocking_is_drawn_against_load_on_a_log_scale_with_bands_and_closed_forms(figures):
    run = inline("+experiment=blocking instances=200")
    (panel,) = figures["blocking"].axes
    assert (panel.get_xlabel()[:4], panel.get_yscale(), len(panel.collections)) == ("Load", "log", 6)
    legend = [text.get_text() for text in figures["blocking"].legends[0].get_texts()]
    assert legend[:6] == ["none", *(f"circular, K = {k}" for k in (2, 3, 5, 9)), "full"]
    assert legend[-1].startswith("closed forms")
    curve = [row["blocking"] for row in summary_of(run) if row["k"] == 3]
    assert curve in [list(line.get_ydata()) for line in panel.lines]


def test_a_thousand_points_get_few_curves_and_panels(figures):
    ten = str(list(range(1, 11))).replace(" ", "")
    run = inline(f"sweep.wavelengths=12 sweep.k={ten} sweep.sessions={ten} sweep.load={ten} instances=2")
    for figure in figures.values():
        assert len(figure.axes) <= 12
        assert len(figure.legends[0].get_texts()) <= 12
    assert "1,000 points" in Page(run).text


@pytest.mark.usefixtures("figures")
def test_the_report_of_an_unfinished_run(monkeypatch, capsys):
    monkeypatch.setattr(plan, "_MOST_VALUES", 1500)
    run = inline("sweep.k=[1,3] instances=30")
    assert "unfinished" not in Page(run).text
    result_files(run)[0].write_bytes(b"PAR1")
    assert main(["report", "run"]) == 0
    assert "This run is unfinished" in Page(run).text
    assert "damaged" in capsys.readouterr().err
    for path in result_files(run):
        path.unlink()
    assert main(["report", "run"]) == 0
    assert "0 of its 2 points" in Page(run).text
    assert main(["report", "nowhere"]) == 2


def test_session_totals_keep_labels_as_text():
    labels = ["$\\bad{$", "<script>alert(1)</script>", "=1+1", "[bold]x"]
    lines = [f"{slot},{label},0,{count + 1}\n" for slot in range(5) for count, label in enumerate(labels)]
    Path("trace.csv").write_text("slot,session,wavelength,count\n" + "".join(lines))
    run = inline("sweep.traffic=trace sweep.trace=trace.csv sweep.k=4 solvers=[wlex] title=<i>mine</i>")
    totals = pq.read_table(run / "session_totals.parquet").to_pydict()
    assert (totals["session"], totals["requests"], totals["allocation"]) == (labels, [5, 10, 15, 20], [5] * 4)
    report = Page(run)
    assert not report.tags & {"script", "i"}
    assert all(re.search(re.escape(f"{label}{5 * count}5"), report.text) for count, label in enumerate(labels, 1))
