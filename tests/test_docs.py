"""The manual's examples run, and it covers what there is."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from runs import ROOT, inline, rows_of

import lexbatch
from lexbatch.cli.main import COMMANDS, main
from lexbatch.inputs.trace import read_trace
from lexbatch.settings.defaults import defaults, experiments
from lexbatch.solvers.registry import SOLVERS
from lexbatch.solvers.schedulers.generators import instance_generator

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

PAGES = {path.name: path for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))}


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
    assert failed == 0
    assert attempted > 0


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page).replace("\\\n", ""), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if blocks(page, "console")])
def test_commands_print_what_the_manual_shows(capsys, page):
    Path("conf").symlink_to(ROOT / "conf")
    inline("+experiment=smoke", "outputs/smoke")
    for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console")), re.MULTILINE):
        program, *arguments = shlex.split(line)
        capsys.readouterr()
        if program == "lexbatch":
            assert main(arguments) == 0
            printed = capsys.readouterr().out
        else:
            printed = subprocess.check_output([program, *arguments], encoding="utf-8")
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed


def commands_of(page):
    in_blocks = "".join(blocks(page, "sh")).splitlines()
    in_text = re.findall(r"`(make [^`]+|lexbatch (?:[-+']|size --find \w+ --)[^`]*)`", text(page))
    return [shlex.split(line, comments=True) for line in dict.fromkeys(in_blocks + in_text)]


@pytest.mark.processes
@pytest.mark.parametrize("page", [page for page in sorted(PAGES) if commands_of(page)])
def test_every_other_command_runs(page):
    sys.modules.pop("mine", None)  # Several pages have a file of that name.
    Path("conf").symlink_to(ROOT / "conf")
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/wide.yaml").write_text("".join(blocks(page, "yaml")))
    if python := blocks(page, "python"):
        Path("mine.py").write_text("".join(python))
    for program, *arguments in commands_of(page):
        if program == "make":  # These are the tests themselves.
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
        elif program.startswith(".venv-cuda"):  # tests/cuda runs it.
            assert (ROOT / arguments[0]).is_dir()
        else:
            is_sweep = arguments[0] not in COMMANDS
            shorter = ["--cfg", "job"] if "executor=cluster" in arguments else ["instances=200"]
            assert program == "lexbatch", arguments
            assert main(arguments + shorter if is_sweep else arguments) == 0, arguments


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_page_of_commands_has_just_the_flags_of_help(capsys, command):
    with suppress(SystemExit):
        main([*command.split(), "--help"])
    shown = capsys.readouterr().out.partition("Options:" if not command else "usage:")[2].partition("Keys and their")[0]
    section = text("commands.md").split(f"## `{f'lexbatch {command}'.strip()}`\n")[1].partition("\n## ")[0]
    in_help, in_manual = (set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", each)) - {"--help"} for each in (shown, section))
    assert shown
    assert in_manual == in_help


def test_the_readme_leads_to_every_page():
    assert [page for page in PAGES if f"{page})" not in text("README.md")] == ["README.md"]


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
