"""From a spec to its files: fonts, margins, and the process that draws."""

import os
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import matplotlib
import psutil
import pytest

from lexbatch.report import background
from lexbatch.report.background import drawing_process, rendering
from lexbatch.report.charts.spec import AxisSpec, Bars, Curve, FigureSpec, Panel, Style
from lexbatch.report.render import drawing, fonts
from lexbatch.report.render.margins import fit_margins


def bars_spec(names=("a", "b"), panels=1, name="bars"):
    across = AxisSpec("Session", ticks=dict(enumerate(names)), names=True)
    bars = [[Bars(Style("grey"), range(len(names)), [1000 * (at + 1)] * len(names), 0.8)] for at in range(panels)]
    legend = {"requests": Style("grey")}
    return FigureSpec(name, "", "", [Panel("A title", marks, across, AxisSpec("Channels")) for marks in bars], legend)


@pytest.mark.filterwarnings("error")  # matplotlib warns of each glyph that it lacks
def test_letters_come_from_another_font_or_are_numbered():
    # DejaVu Sans has the second, only other fonts have the third, and no font has the last two.
    names = ["a", "Ωж", "\N{MATHEMATICAL SCRIPT CAPITAL A}", "\U000f0001 1", "\U000f0002 1"]
    labels = [label.get_text() for label in drawing.build_figure(bars_spec(names)).axes[0].get_xticklabels()]
    assert labels == [*names[:3], "[1] 1", "[2] 1"]
    assert drawing.render(bars_spec(names)).key.endswith("[1] is \U000f0001, [2] is \U000f0002.")


def test_the_small_font_is_made_again_if_damaged_and_is_not_needed(tmp_path, monkeypatch):
    monkeypatch.setattr(matplotlib.font_manager.fontManager, "ttflist", [])
    monkeypatch.setattr(matplotlib, "get_cachedir", lambda: tmp_path / "missing")
    assert fonts.quick_family.__wrapped__() == fonts.FAMILY
    monkeypatch.setattr(matplotlib, "get_cachedir", lambda: tmp_path)
    path = tmp_path / f"lexbatch-1-{matplotlib.__version__}.ttf"
    path.write_bytes(b"damaged")
    assert fonts.quick_family.__wrapped__() != fonts.FAMILY
    assert matplotlib.ft2font.FT2Font(str(path)).get_char_index(ord("µ"))


@pytest.mark.parametrize("panels", [1, 5])
def test_nothing_is_cut_off_or_overlaps(panels):
    figure = drawing.build_figure(bars_spec([f"a rather long name {number}" for number in range(5)], panels))
    figure.set_layout_engine(None)
    fit_margins(figure)
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert figure.axes[0].get_ylim()[1] >= 1000 * panels


def test_a_curve_under_another_gets_larger_markers():
    heights = {"s": [1, 2, 3], "^": [2, 2, 5], "o": [1.001, 2, 3]}
    marks = [Curve(Style("grey", marker), [0, 1, 2], y) for marker, y in heights.items()]
    figure = drawing.build_figure(FigureSpec("", "", "", [Panel("", marks, AxisSpec(), AxisSpec())]))
    hidden, apart, on_top = (line.get_markersize() for line in figure.axes[0].lines)
    assert hidden > apart == on_top


def test_another_process_draws_the_same_files_and_is_gone_afterwards(monkeypatch):
    specs = [bars_spec(), bars_spec(panels=2, name="two")]
    expected = {spec.name: drawing.render(spec) for spec in specs}
    with drawing_process():
        process = psutil.Process(background._current.get().pid)
        assert os.getsid(process.pid) != os.getsid(0)  # or Ctrl-C would reach it
        with monkeypatch.context() as patch:
            patch.delattr(drawing, "render")
            for _ in range(2):
                with drawing_process(), rendering(specs) as pictures:
                    assert {spec.name: picture for spec, picture in pictures} == expected
        process.kill()
        with rendering(specs[:1]) as pictures:
            assert [picture for _, picture in pictures] == [expected["bars"]]
    assert not process.is_running()


def test_an_interrupted_report_leaves_no_pictures_for_the_next():
    with drawing_process():
        process = psutil.Process(background._current.get().pid)
        with pytest.raises(KeyboardInterrupt), rendering([bars_spec(panels=2)]):
            raise KeyboardInterrupt
        assert not process.is_running()
        with rendering([replace(bars_spec(), width=4)]) as pictures:
            assert [picture.width for _, picture in pictures] == [4]


def test_the_process_ends_when_its_caller_is_killed():
    script = (
        "from lexbatch.report import background as b\n"
        "with b.drawing_process(): print(b._current.get().pid, flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
        process = psutil.Process(int(caller.stdout.readline()))
        caller.kill()
    for _ in range(600):
        if not psutil.wait_procs([process], 0.1)[1] or process.status() == psutil.STATUS_ZOMBIE:
            return
    process.kill()
    pytest.fail("The drawing process outlived its caller.")
