"""The manual's examples run, and it covers what there is."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
from runs import ROOT, inline, rows_of, summary_of

import lexbatch
from lexbatch.inputs.trace import read_trace
from lexbatch.settings.defaults import defaults, experiments
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.schedulers.generators import instance_generator

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

PAGES = {path.name: path for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if ">>>" in text(page)])
def test_examples(page):
    inline("+experiment=smoke", "outputs/smoke")
    assert doctest.testfile(str(PAGES[page]), module_relative=False, encoding="utf-8").failed == 0


PUBLIC = [*(getattr(lexbatch, name) for name in lexbatch.__all__[1:]), read_trace, instance_generator]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_help_names_every_parameter_and_its_example_runs(public):
    manual = inspect.getdoc(public)
    if inspect.isfunction(public):
        headings = manual.partition("Returns\n")[0]
        listed = re.findall(r"\w+", " ".join(re.findall(r"^[\w*, ]+(?= :|$)", headings, re.MULTILINE)))
        assert set(inspect.signature(public).parameters) <= set(listed)
        assert "Returns\n---" in manual
    if "outputs/smoke" in manual:
        inline("+experiment=smoke", "outputs/smoke")
    example = doctest.DocTestParser().get_doctest(manual, dict(vars(inspect.getmodule(public))), "example", None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_experiment_of_the_page_on_sweeps():
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/wide.yaml").write_text(re.findall(r"```yaml\n(.*?)```", text("sweeps.md"), re.DOTALL)[0])
    run = inline("--config-dir own +experiment=wide instances=5 solvers=[wlex]")
    assert [(row["wavelengths"], row["k"]) for row in summary_of(run)] == [(32, 3), (32, 9), (96, 3), (96, 9)]


def test_every_key_experiment_solver_and_column_is_described():
    keys = [*(f"sweep.{key}" for key in defaults()["sweep"]), *defaults().keys() - {"sweep"}, "executor"]
    wanted = {
        "sweeps.md": [*keys, *experiments()],
        "api.md": lexbatch.__all__,
        "algorithms.md": SOLVERS,
        "results.md": rows_of(inline("instances=1")).column_names,
    }
    assert [name for page, names in wanted.items() for name in names if f"`{name}`" not in text(page)] == []


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = PAGES[page].parent / (name or page)
        assert target.exists()
        assert not anchor or anchor in anchors(target), anchor
