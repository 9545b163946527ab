"""From arguments to points: what is accepted, and what is refused before anything starts."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from runs import inline, manifest_of, rows_of, summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.errors import InputError
from lexbatch.settings.classes import SessionClass
from lexbatch.settings.defaults import experiments
from lexbatch.sweep.api import prepare
from lexbatch.sweep.config.arguments import parse_arguments
from lexbatch.sweep.config.compose import read_sweeps
from lexbatch.sweep.driver import dispatch

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")


def points_of(arguments):
    ((study, _),) = prepare(parse_arguments(arguments.split()))
    return study.points


def own_experiment(name, text):
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path(f"mine/experiment/{name}.yaml").write_text(text)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("sweep.wavelenghts=8", "Did you mean sweep.wavelengths?"),
        ("+sweep.colour=8", "no key sweep.colour"),
        ("k=3", "Did you mean sweep.k?"),
        ("instance=3", "Did you mean instances?"),
        ("sweep.k=0", "sweep.k takes a whole number from 1"),
        ("sweep.k=2.5", "sweep.k takes a whole number"),
        ("sweep.k=true", "sweep.k takes a whole number"),
        ("sweep.k=[]", "sweep.k is an empty list"),
        ("sweep.k=[1,[2]]", "sweep.k takes"),
        ("sweep.k=1,3", "Add --multirun"),
        ("sweep.k=[1,3", "cannot be read"),
        ("~sweep.k", "sweep.k has been deleted"),
        ("sweep.k=${nothing}", "nothing"),
        ("sweep.load=nan", "sweep.load takes a number above 0"),
        ("sweep.load=inf", "sweep.load takes a number above 0"),
        ("sweep.conversion=circle", "one of none, full, interval, circular"),
        ("sweep.cases=[{kk:1}]", "sweep.cases[0].kk"),
        ("sweep=3", "sweep"),
        ("seed=-1", "seed takes"),
        ("instances=0", "instances takes"),
        ("precision=2", "precision takes a number between 0 and 1"),
        ("backend=cuda", "one of auto, numpy, cupy"),
        ("solvers=[]", "solvers takes"),
        ("solvers=[lex,lex]", "each once"),
        ("solvers=[lexx]", "Choose from matching, lex, wlex"),
        ("solvers=[no_such_module:f]", "cannot be loaded"),
        ("solvers=[round_robin]", "needs full conversion"),
        ("solvers=[published_flow_lex] sweep.wavelengths=1024", "at most 128 channels"),
        ("executor=slurm", "Choose from auto"),
        ("executor=inline executor.workers=2", "no key executor.workers"),
        ("executor.workers=0", "executor.workers takes"),
        ("+experiment=papr", "Choose from audit"),
        ("+experiment=paper sweep.k=5", "sweep.k would be ignored"),
        ("sweep.trace=some.csv", "Add sweep.traffic=trace"),
        ("sweep.traffic=trace", "needs a file"),
        ("sweep.k=65", "more than the 64 wavelengths"),
        ("sweep.load=17", "sweep.fibers=16"),
        ("sweep.traffic=bursty sweep.duty=0.01", "sweep.duty=0.01"),
        ("sweep.traffic=uniform sweep.load=0.001", "rounds to no channel"),
        ("sweep.traffic=waveband sweep.band=0.001", "sweep.band"),
        ("sweep.traffic=uniform sweep.conversion=fanin sweep.k=65", "more than the 64 channels"),
        ("sweep.wavelengths=1e9", "20,000,000"),
        ("sweep.traffic=uniform sweep.load=1e12", "over the limit"),
        ("sweep.wavelengths=1e7 sweep.k=1000", "edges is over the limit"),
        (" ".join(f"sweep.{key}={list(range(1, 61))}".replace(" ", "") for key in ("k", "skew", "sessions")), "points"),
        ("--multirun sweep.k=3,0", "sweep.k=0"),
        ("output=s3:/bucket/run", "lacks a slash"),
        ("hydra/launcher=joblib", "use executor=cluster"),
        ("rows=no", "rows takes true or false"),
        ("encoding=klingon", "no known encoding"),
        ("title='tis", """'title="[draft] x"'"""),
        ("sweep.weights=some.csv", "Add sweep.traffic=trace"),
        ("sweep.classes=3", "takes a mapping such as"),
        ("sweep.classes={a:{sessions:2}}", "sweep.classes.a has no load"),
        ("sweep.classes={a:{load:1,weight:0}}", "sweep.classes.a.weight=0 is not accepted"),
        ("sweep.classes={a:{load:1,wieght:2}}", "Did you mean sweep.classes.a.weight?"),
        ("sweep.classes={served:{load:1}}", "Rename it"),
        ("sweep.classes={" + ",".join(f"c{n}:{{load:0.1}}" for n in range(65)) + "}", "65 classes is over the limit"),
        ("sweep.classes={a:{load:1}} sweep.load=1", "sweep.load cannot be set beside sweep.classes, because"),
        ("sweep.classes={a:{load:1}} +experiment=smoke", "(from the experiment smoke)"),
        ("sweep.cases=[{classes:{a:{load:1}},skew:1}]", "sweep.skew cannot be set"),
        ("sweep.classes={a:{load:1}} +experiment=trace", "sweep.classes would be ignored"),
        ("sweep.classes={a:{load:0.1},b:{load:0.1,weight:2}} solvers=[published_flow_lex]", "takes no weights"),
        ("sweep.sampling=rare solvers=[wlex,first_fit]", "first_fit is not sure"),
        ("sweep.sampling=rare solvers=[schedulers:last_fit]", "last_fit is not sure"),
        ("sweep.sampling=rare sweep.traffic=bursty", "would be wrong here"),
        ("sweep.sampling=rare +experiment=trace", "would be wrong here"),
        ("sweep.k=range(3,3)", "range(3,3) is empty"),
        ("sweep.load=range(1,0.5,0.1)", "is empty"),
        ("sweep.k=range(1,5,0)", "a step other than 0"),
        ("sweep.load=range(1,inf)", "finite numbers"),
        ("sweep.load=range(1,2,1e-200)", "more than 2,000 values"),
        ("sweep.k=range(1,x)", "cannot be read"),
        ("seed=range(0,3)", "Add --multirun"),
        ("-m seed=range(3,3)", "range(3,3) is empty"),
        ("-m sweep.load=range(1,2,0)", "a step other than 0"),
        ("-m sweep.load=sort(range(1,2,1e-200))", "limit of 10,000"),
        ("output=runs/${hydra:job.override_dirname}", "it holds the argument that names it"),
        ("title=${title}", "title refers to itself"),
        ("--bogus", "--bogus"),
        ("reprot", "no command"),
    ],
)
def test_refusals_come_first_and_name_the_fix(arguments, expected, capsys, monkeypatch):
    monkeypatch.delattr(dispatch, "open_executor")
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert expected in error
    assert error.count("\n") == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("setting", "key", "values"),
    [
        ("sweep.load=range(0.1,0.4,0.1)", "load", [0.1, 0.2, 0.3]),
        ("sweep.load=range(0.7,1,0.1)", "load", [0.7, 0.8, 0.9]),
        ("sweep.load=range(1,0.25,-0.3)", "load", [1, 0.7, 0.4]),
        ("sweep.k=sort(range(3,8,2),reverse=true)", "k", [7, 5, 3]),
        ("sweep.cases=[{k:range(1,3)},{k:range(start=5,stop=6)}]", "k", [1, 2, 5]),
        ("+experiment=isolation sweep.classes.hog.load=range(0.1,0.4,0.1)", "load", [0.7, 0.8, 0.9]),
    ],
)
def test_a_range_is_a_list_of_clean_decimals(setting, key, values):
    assert [point.values[key] for point in points_of(setting)] == values


def test_a_path_is_no_range():
    for setting in ("sweep.trace=range(3).csv", "sweep.cases=[{trace:'range(3).csv'}]"):
        with pytest.raises(ValueError, match=r"range\(3\)\.csv"):
            points_of(f"sweep.traffic=trace {setting}")


def test_lists_and_cases_are_crossed():
    points = points_of("sweep.cases=[{wavelengths:8,k:[1,2]},{wavelengths:16}] sweep.load=[0.5,1]")
    assert [(point.values["wavelengths"], point.values["k"], point.values["load"]) for point in points] == [
        (wavelengths, k, load) for wavelengths, k in ((8, 1), (8, 2), (16, 3)) for load in (0.5, 1.0)
    ]
    assert points[0].id == "w8_circular_k1_bernoulli_s12_load0.5_skew0_fibers16"
    assert points[0].instances == 1000


def test_points_that_differ_in_an_ignored_key_are_one():
    points = points_of("sweep.conversion=[full,circular] sweep.k=[1,3,3.0] sweep.skew=[0,-0.0]")
    assert [point.values.get("k") for point in points] == [None, 1, 3]


def test_an_override_without_effect_is_pointed_out(caplog):
    points_of("sweep.conversion=full sweep.k=5")
    assert "sweep.k has no effect" in caplog.text


def test_help_lists_every_experiment(capsys):
    own_experiment("ours", "# @package _global_\ntitle: Our question\n")
    assert main(["--help", "--config-dir", "mine"]) == 0
    shown = capsys.readouterr().out
    assert all(f"\n  {name} " in shown for name in (*experiments(), "ours"))
    assert "Our question" in shown


def test_cfg_prints_the_config(capsys):
    assert main(["+experiment=paper", "--cfg", "job"]) == 0
    assert yaml.safe_load(capsys.readouterr().out)["instances"] == 5000


def test_an_experiment_of_ones_own():
    own_experiment("ours", "# @package _global_\ndefaults: [smoke, _self_]\nsweep: {k: 5}\ninstances: 7\n")
    summary = summary_of(inline("--config-dir mine +experiment=ours"))
    assert {(row["wavelengths"], row["k"], row["instances"]) for row in summary} == {(32, 5, 7)}


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("ours", "sweep: {k: 5}\n", "@package _global_"),
        ("ours", "# @package _global_\nsweep: {kk: 5}\n", "no key sweep.kk"),
        ("ours", "# @package _global_\nsweep: [\n", "cannot be composed"),
        ("ours", "# @package _global_\ndefaults: [{override /hydra/launcher: ray}]\n", "use executor=cluster"),
        ("paper", "# @package _global_\n", "name of a built-in experiment"),
    ],
)
def test_a_faulty_experiment_file(name, text, expected):
    own_experiment(name, text)
    with pytest.raises(ValueError, match=expected):
        inline(f"--config-dir mine +experiment={name}")


def test_multirun_makes_a_run_for_each_job():
    runs = inline("--multirun seed=1,2 sweep.k=[1,3] instances=4")
    assert [manifest_of(run)["config"]["seed"] for run in runs] == [1, 2]
    assert rows_of(runs[1]) == rows_of(inline("seed=2 sweep.k=[1,3] instances=4", "single"))


def test_a_multirun_is_continued_as_a_whole():
    arguments = ["--multirun", "seed=1,2"]
    destinations = [destination for _, destination in prepare(parse_arguments([*arguments, "output=/runs/m"]))]
    assert [destination.location for destination in destinations] == ["/runs/m/0", "/runs/m/1"]
    assert destinations[0].resume_command.endswith(" -m lexbatch --multirun seed=1,2 output=/runs/m")


def test_runs_get_new_folders_under_outputs():
    assert len({prepare(parse_arguments([]))[0][1].location for _ in range(3)}) == 3
    shutil.rmtree("outputs")
    first, second = (lexbatch.run(["executor=inline", "instances=1"]) for _ in range(2))
    assert sorted(Path("outputs").absolute().iterdir()) == [first, second]


def test_the_recorded_command_reproduces_the_run():
    run = inline("+experiment=paper instances=2 seed=5 solvers=[wlex]", "résultats(1),a=b")
    again = lexbatch.run([*shlex.split(manifest_of(run)["command"])[3:], "executor=inline"])
    assert rows_of(again) == rows_of(run)


@pytest.mark.parametrize(("path", "python"), [(str(Path(sys.executable).parent), "python"), ("/bin", sys.executable)])
def test_the_command_to_continue_names_a_python_that_has_the_package(path, python, monkeypatch):
    monkeypatch.setenv("PATH", path)
    assert shlex.split(prepare(parse_arguments([]))[0][1].resume_command)[:3] == [python, "-m", "lexbatch"]


@pytest.mark.parametrize(
    ("sweep", "values"),
    [("sort(range(3,8,2),reverse=true)", [7, 5, 3]), ("sort(range(8,3,-2))", [4, 6, 8]), ("range(3,8,2)", [3, 5, 7])],
)
def test_a_sorted_range_has_the_values_of_the_range(sweep, values):
    assert [study.points[0].values["k"] for study, _ in prepare(parse_arguments(["-m", f"sweep.k={sweep}"]))] == values


def loads_by_job(setting):
    jobs = prepare(parse_arguments(["-m", setting]))
    return [[point.values["load"] for point in study.points] for study, _ in jobs]


@pytest.mark.parametrize("form", ["{}", "sort({})", "shuffle({})", "float({})"])
def test_a_multirun_over_a_range_has_its_clean_decimals(form):
    assert sorted(loads_by_job("sweep.load=" + form.format("range(0.1,0.4,0.1)"))) == [[0.1], [0.2], [0.3]]


def test_a_range_inside_a_case_is_a_list_in_a_multirun_too():
    assert loads_by_job("sweep.cases=[{load:range(0.1,0.4,0.1)}]") == [[0.1, 0.2, 0.3]]


def test_an_output_may_be_named_after_other_keys():
    jobs = prepare(parse_arguments(["-m", "sweep.k=1,3", "output=runs/k${sweep.k}_seed${seed}"]))
    assert [destination.location for _, destination in jobs] == ["runs/k1_seed0", "runs/k3_seed0"]


@pytest.mark.parametrize("title", ["[draft] x", "[draft]", "a, b (c)"])
def test_a_title_is_text(title):
    assert prepare(parse_arguments([f"title={title}"]))[0][0].sweep.settings.title == title


def test_given_classes_replace_an_experiments_and_single_fields_change_them():
    own_experiment("ours", "# @package _global_\nsweep: {classes: {a: {load: 0.2}, b: {load: 0.6}}}\n")
    (replaced,) = points_of("--config-dir mine +experiment=ours sweep.classes={c:{load:0.5}}")
    assert replaced.classes == (SessionClass("c", 1, 0.5, 1),)
    (changed,) = points_of("--config-dir mine +experiment=ours sweep.classes.b.weight=3")
    assert changed.classes == (SessionClass("a", 1, 0.2, 1), SessionClass("b", 1, 0.6, 3))
    assert changed.values["load"] == 0.8


def test_auto_sampling_is_rare_only_where_that_is_better_and_sound():
    points = points_of("sweep.sampling=auto sweep.k=9 sweep.load=[0.3,1.2] sweep.traffic=[bernoulli,uniform]")
    assert [point.values["sampling"] for point in points] == ["rare", "plain", "plain", "plain"]
    assert [point.id for point in points[:2]] == [
        "w64_circular_k9_bernoulli_s12_load0.3_skew0_fibers16_rare",
        "w64_circular_k9_bernoulli_s12_load1.2_skew0_fibers16",
    ]
    assert (
        points_of("sweep.sampling=auto sweep.k=9 sweep.load=0.3 solvers=[first_fit]")[0].values["sampling"] == "plain"
    )


@pytest.mark.parametrize("argument", ["--help", "sweep.wavelenghts=8"])
def test_help_and_a_mistyped_key_load_no_slow_library(argument):
    script = (
        f"import sys; from lexbatch.cli.main import main; main([{argument!r}]); print(*sys.modules, file=sys.stderr)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr.split()
    assert "lexbatch.sweep.config.arguments" in loaded
    assert not {"numpy", "hydra", "pyarrow", "numba"} & set(loaded)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_experiment_may_be_any_unicode_and_ask_hydra_for_the_folder(tmp_path, encoding):
    (tmp_path / "experiment").mkdir()
    text = "# @package _global_\r\ntitle: ${hydra:runtime.cwd} at 12:30\r\nseed: 007\r\n"
    (tmp_path / "experiment/mine.yaml").write_bytes(text.encode(encoding))
    (sweep,) = read_sweeps(parse_arguments(["-cd", str(tmp_path), "+experiment=mine"]))
    assert sweep.settings.title == f"{Path.cwd()} at 12:30"
    assert sweep.settings.seed == 7


@pytest.mark.parametrize(("value", "base"), [("1:5", 60), ("[3, 064]", 8), ("1:30.5", 60)])
def test_numbers_that_yaml_would_misread_are_refused_in_any_file(tmp_path, value, base):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/base.yaml").write_text(f"# @package _global_\nsweep:\n  k: {value}\n")
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\ndefaults: [base]\n")
    with pytest.raises(InputError, match=f"base.yaml, line 3: .* in base {base}"):
        read_sweeps(parse_arguments(["-cd", str(tmp_path), "+experiment=mine"]))


def test_every_executor_waits_as_long_as_the_manual_says():
    sweeps = read_sweeps(parse_arguments(["-m", "executor=auto,local,cluster"]))
    assert [sweep.settings.executor.wait for sweep in sweeps] == [600] * 3
