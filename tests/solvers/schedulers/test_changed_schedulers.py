"""A run uses a scheduler as it stands at the call, and continues only with the same one.

Eight channels ask for eight outputs, and each scheduler serves as many as its setting says.
"""

import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from processes import python
from runs import ROOT, summary_of

import lexbatch
from lexbatch.errors import InputError
from lexbatch.solvers.schedulers import changes
from lexbatch.solvers.schedulers.shipping import ship, unship

pytestmark = pytest.mark.usefixtures("modules", "no_report")

KNOBS = """
import argparse, numba
CAP, UNREAD, TABLE, ARGUMENTS = 1, 0, {"cap": 1, "other": 0}, argparse.Namespace(cap=1, other=0)
class Config:
    cap = 1
def read():
    return CAP
rule = read
@numba.njit
def read_compiled():
    return CAP
@numba.extending.register_jitable
def read_jitable():
    return CAP
"""
MINE = """
import dataclasses, functools, os, threading, knobs, numba, numpy as np
from knobs import read, Config
def serve(graph, sessions, cap=0):
    return np.where(np.arange(len(sessions)) < cap, np.arange(len(sessions)), -1)
def attribute(g, s): return serve(g, s, knobs.CAP)
def helper(g, s): return serve(g, s, read())
def replaced(g, s): return serve(g, s, knobs.rule())
def entry(g, s): return serve(g, s, knobs.TABLE["cap"])
def argument(g, s): return serve(g, s, knobs.ARGUMENTS.cap)
def of_class(g, s): return serve(g, s, Config.cap)
def compiled_helper(g, s): return serve(g, s, knobs.read_compiled())
def local_import(g, s):
    from knobs import CAP
    return serve(g, s, CAP)
def from_environment(g, s): return serve(g, s, int(os.environ.get("CAP", 1)))
def closure(cap):
    return lambda g, s: serve(g, s, cap)
@dataclasses.dataclass
class Capped:
    cap: int
    calls: int = 0
    def __call__(self, g, s):
        self.calls += 1
        return serve(g, s, self.cap)
    def method(self, g, s):
        return self(g, s)
@numba.njit
def compiled(sessions):
    return np.array([c if c < knobs.CAP + knobs.read_compiled() else -1 for c in range(len(sessions))])
@numba.njit
def jitable(sessions):
    return [c if c < knobs.read_jitable() else -1 for c in range(len(sessions))]
"""
SWITCH = {"wavelengths": 8, "conversion": "full", "traffic": "uniform", "instances": 2}
# By scheduler, how a script sets it to 6.
SETTINGS = {
    **dict.fromkeys(("attribute", "helper", "local_import", "compiled_helper"), "knobs.CAP = 6"),
    "replaced": "knobs.rule = lambda: 6",
    "entry": "knobs.TABLE['cap'] = 6",
    "argument": "knobs.ARGUMENTS.cap = 6",
    "of_class": "knobs.Config.cap = 6",
}


def fresh():
    """The two modules, as a new process would import them."""
    for name in ("knobs", "mine"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    return importlib.import_module("knobs"), importlib.import_module("mine")


@pytest.fixture
def modules(in_tmp, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("knobs.py").write_text(KNOBS)
    Path("mine.py").write_text(MINE)
    yield fresh()
    for name in ("knobs", "mine", "sched_of_user", "of_release_2"):
        sys.modules.pop(name, None)


def served(solver, **settings):
    return summary_of(lexbatch.run(solvers=[solver], executor="inline", **SWITCH | settings))[0]["matched"]


@pytest.mark.parametrize("name", SETTINGS)
def test_a_modules_setting_is_used_sent_and_held_to(modules, name, caplog):
    knobs, mine = modules
    assert served(getattr(mine, name), output="run") == 1
    knobs.UNREAD = 1
    assert served(getattr(mine, name), output="run", instances=3) == 1
    assert "Cannot tell" not in caplog.text
    exec(SETTINGS[name], {"knobs": knobs, "__name__": "__main__"})
    with pytest.raises(InputError, match=f"solver mine:{name} has changed since .*knobs"):
        served(getattr(mine, name), output="run", instances=4)
    assert served(getattr(mine, name)) == 6
    shipped = pickle.dumps(ship(f"mine:{name}", getattr(mine, name)))
    del sys.modules["knobs"], sys.modules["mine"]
    assert (unship(pickle.loads(shipped))(None, np.zeros(8)) >= 0).sum() == 6


@pytest.mark.parametrize("form", ["partial", "closure", "object", "method"])
def test_other_values_are_refused_and_the_same_ones_continue(modules, form):
    def made(cap):
        mine = fresh()[1]
        forms = {"closure": mine.closure(cap), "object": mine.Capped(cap), "method": mine.Capped(cap).method}
        return forms.get(form) or partial(mine.serve, cap=cap)

    used = made(2)
    for instances, solver in enumerate([used, used, made(2)], 2):
        assert served(solver, output="run", instances=instances) == 2
    with pytest.raises(InputError, match=r"has changed since \(cap\)"):
        served(made(6), output="run", instances=9)
    assert summary_of("run")[0]["instances"] == 4


def test_code_counts_and_comments_do_not(modules):
    served("mine:helper", output="run")
    Path("knobs.py").write_text("# A comment.\n" + KNOBS.replace("def read():", 'def read():\n    "A docstring."'))
    fresh()
    assert served("mine:helper", output="run", instances=3) == 1
    Path("knobs.py").write_text(KNOBS.replace("return CAP", "return CAP + 1"))
    shipped = ship("mine:helper", sys.modules["mine"].helper)
    fresh()
    with pytest.raises(InputError, match=r"the code of mine\.read"):
        served("mine:helper", output="run", instances=4)
    with pytest.raises(InputError, match="not the same on a worker"):
        unship(shipped)


def test_what_cannot_be_told_gets_a_note(modules, caplog):
    knobs, mine = modules
    for name, doubt in [("from_environment", "it calls environ"), ("argument", "knobs.ARGUMENTS differs")]:
        for knobs.ARGUMENTS.other in (2, 3):
            served(getattr(mine, name), output=name, instances=knobs.ARGUMENTS.other)
        assert f"Cannot tell whether mine:{name} has changed: {doubt}" in caplog.text


def test_numba_takes_the_values_of_each_run(modules):
    knobs, mine = modules
    for knobs.CAP in (1, 3):
        assert served(mine.compiled) == 2 * knobs.CAP
    assert served(mine.jitable) == 3
    knobs.CAP = 4
    with pytest.raises(InputError, match="read_jitable, which must be compiled again"):
        served(mine.jitable)


def test_a_record_is_the_same_in_another_process(modules):
    script = (
        "import json, knobs, mine, fractions, pathlib, re, numpy, scipy.sparse, functools\n"
        "from lexbatch.solvers.schedulers import changes\n"
        "knobs.CAP = [{'a', 'b', 'c'}, numpy.random.default_rng(1), re.compile('x'), numpy.add, pathlib.Path(),\n"
        "    scipy.sparse.eye_array(3).tocsr(), fractions.Fraction(1, 3), functools.cache(mine.serve)]\n"
        "print(json.dumps(changes.record(mine.attribute)))"
    )
    first, second = (
        json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}))
        for seed in "12"
    )
    assert first == second
    assert first["uncertain"] == []
    assert first["doubt"] is None


def test_another_python_compares_the_settings_alone(modules):
    stored = changes.record(partial(modules[1].serve, cap=2))
    stored |= {"python": "3.0", "parts": stored["parts"] | {"()": "other bytecode"}}
    assert "Python 3.0" in changes.compare(stored, changes.record(partial(modules[1].serve, cap=2))).doubt
    assert changes.compare(stored, changes.record(partial(modules[1].serve, cap=3))).changed == "cap"


def test_a_folder_of_release_2_has_only_the_source(caplog):
    shutil.copytree(ROOT / "tests/format_2", ".", dirs_exist_ok=True)
    shutil.copytree("scheduler", "copy")
    settings = {"solvers": "of_release_2:shuffled_fit", "wavelengths": 8, "sessions": 3, "executor": "inline"}
    lexbatch.run(**settings, instances=5, output="scheduler")
    assert "Cannot tell" not in caplog.text
    Path("of_release_2.py").write_text(Path("of_release_2.py").read_text().replace("free[0]", "free[-1]"))
    del sys.modules["of_release_2"]
    with pytest.raises(InputError, match=r"has changed since \(its source\)"):
        lexbatch.run(**settings, instances=5, output="copy")


def test_a_file_with_the_name_of_a_standard_module():
    Path("sched.py").write_text("from mine import serve\ndef three(g, s): return serve(g, s, 3)")
    assert served("sched:three") == 3
    assert "sched" not in sys.modules or hasattr(sys.modules["sched"], "scheduler")


@pytest.mark.processes
def test_on_ray():
    script = f"""
import os, random, lexbatch, knobs, mine, lexbatch.report.page
lexbatch.report.page.write_report = lambda *arguments: None
{"; ".join(SETTINGS.values())}
def chancy(g, s):
    return mine.serve(g, s, random.randrange(8))
def by_process(g, s):
    return mine.serve(g, s, 1 + (os.getpid() == CALLER))
CALLER = os.getpid()
solvers = [getattr(mine, name) for name in {[*SETTINGS, "compiled"]}]
lexbatch.run(solvers=[*solvers, chancy], **{SWITCH} | {{"instances": 20}}, executor="local", output="run")
lexbatch.run(solvers=[by_process], **{SWITCH}, output="refused")
"""
    with python(["-c", script]) as caller:
        assert caller.finish() == 1
    assert [row["matched"] for row in summary_of("run")][:-1] == [6] * len(SETTINGS) + [8], caller.output
    assert "__main__:chancy gives different answers to one instance" in caller.output
    assert "__main__:by_process gives other answers on a worker than here" in caller.output
    assert summary_of("refused") == []
