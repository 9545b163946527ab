"""Whole sweeps on a device give the host's results."""

import re

import pytest
from gpus import EVERY_MODEL, EXAMPLES, SMALL, assert_same_results, backends_of
from runs import inline, rows_of

from lexbatch.cli import doctor
from lexbatch.cli.main import main
from lexbatch.launch import cuda
from lexbatch.sweep.gpu import memory
from lexbatch.sweep.gpu.samples import sample_segments
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.gpu

SOLVERS = "solvers=[first_fit,lex,matching,random_matching,wlex]"
# A feature that runs on a GPU adds a line here: its settings, and the instances of each point.
SWEEPS = {
    "every model": (f"{EVERY_MODEL} {SOLVERS} sweep.sessions=4 sweep.skew=1 sweep.load=1.3", 5),
    "every solver": (
        f"{SMALL} sweep.conversion=full sweep.load=1.5 "
        "solvers=[first_fit,lex,matching,random_matching,round_robin,wlex]",
        9,
    ),
    "a last block that is not full": (f"{SMALL} {SOLVERS} sweep.conversion=fanout", 2 * cuda.THREADS_PER_BLOCK + 5),
    "the paper's size": ("sweep.wavelengths=1024 sweep.k=4 sweep.conversion=[fanin,fanout] sweep.traffic=uniform", 5),
    "rare": (f"{SMALL} sweep.conversion=[full,interval,circular] sweep.load=0.2 sweep.sampling=rare", 6),
    "weighted classes": (
        "sweep.wavelengths=8 sweep.conversion=[full,circular,fanin] "
        "sweep.classes={a:{sessions:1,load:0.8,weight:0.7},b:{sessions:3,load:0.9,weight:2}}",
        7,
    ),
    "another baseline": (f"{SMALL} {SOLVERS} baseline=random_matching sweep.conversion=pool sweep.pool=[0,2]", 9),
    "sequences": (
        f"{SMALL} {SOLVERS} sweep.slots=3 sweep.warmup=2 sweep.conversion=[full,circular] sweep.load=1.2 "
        "sweep.cases=[{memory:[0,2],delays:[0,2]},{holding:2},{memory:2,traffic:bursty,duty:0.5,burst:3}]",
        7,
    ),
    "ports and a budget": (
        f"sweep.wavelengths=4 sweep.sessions=3 sweep.ports=3 {SOLVERS} sweep.conversion=[full,circular,pool] "
        "sweep.budget=[null,2] sweep.memory=[0,1] sweep.slots=2 sweep.warmup=0",
        5,
    ),
    "ports with a past": (
        f"{SMALL} sweep.ports=2 {SOLVERS} sweep.slots=3 sweep.warmup=1 "
        "sweep.cases=[{holding:2,budget:2,memory:2},{delays:2}]",
        5,
    ),
    "ceilings and equal loss": (
        "sweep.wavelengths=6 sweep.classes={a:{sessions:2,load:1,ceiling:2,weight:2},b:{load:0.8}} sweep.fairness=loss "
        "sweep.slots=3 sweep.warmup=0 sweep.cases=[{conversion:[pool,fanin]},{holding:2,memory:2}]",
        5,
    ),
    "a log's durations and volumes": (
        f"sweep.wavelengths=4 sweep.traffic=trace sweep.trace={EXAMPLES / 'flows.csv'} sweep.slots=3 sweep.warmup=2 "
        "columns={slot:Start,session:Customer,wavelength:null,duration:Seconds,count:Megabytes} slot_length=7s "
        "sweep.scale=0.005",
        6,
    ),
    "a user's policies and metric": (
        f"{SMALL} sweep.policy=[example_parts:token_bucket,example_parts:trunk_reservation] sweep.slots=3 "
        "metrics=[example_parts:broken_guarantees] sweep.params={tokens:1,depth:2,reserve:1,promised:2} sweep.warmup=1",
        5,
    ),
    "a trace's sequences": (
        f"sweep.wavelengths=16 sweep.traffic=trace sweep.trace={EXAMPLES / 'trace.csv'} sweep.slots=2 sweep.warmup=1 "
        "sweep.delays=1 rows=false",
        5,
    ),
    "no rows": (f"sweep.wavelengths=16 sweep.traffic=trace sweep.trace={EXAMPLES / 'trace.csv'} rows=false", 25),
}


@pytest.fixture
def launches(monkeypatch):
    """The instances of each launch."""
    sizes, launch = [], cuda.Launcher.launch

    def counted(launcher, routine, batch, *arguments):
        launch(launcher, routine, batch, *arguments)
        sizes.append(len(batch))

    monkeypatch.setattr(cuda.Launcher, "launch", counted)
    return sizes


def same_on_both(sweep, settings):
    on_device = sweep(f"{settings} backend=cupy", "device")
    assert_same_results(on_device, inline(f"{settings} backend=numpy", "host"))
    assert backends_of(on_device) == {"cupy"}
    return on_device


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_gives_numpys_results(sweep, launches, name):
    settings, instances = SWEEPS[name]
    same_on_both(sweep, f"{settings} instances={instances}")
    assert instances in launches


def test_a_gpu_that_only_draws_gives_numpys_results(sweep, launches):
    same_on_both(sweep, f"{SMALL} sweep.conversion=[circular,fanin] solvers=[published_lex] instances=9")
    assert not launches


def test_sequences_without_channels(sweep):
    states = "sweep.cases=[{memory:2,delays:1},{holding:2}] sweep.slots=2 sweep.warmup=0"
    same_on_both(sweep, f"{SMALL} {SOLVERS} {states} sweep.load=1e-9 instances=3")


@pytest.mark.parametrize(("load", "some"), [(1e-9, False), (0.15, True)])
def test_instances_without_channels(sweep, load, some):
    settings = f"{SMALL} {SOLVERS} sweep.conversion=[full,circular,fanin,fanout] sweep.load={load} instances=9"
    requests = rows_of(same_on_both(sweep, settings))["requests"].to_numpy()
    assert requests.min() == 0
    assert (requests.max() > 0) == some


@pytest.mark.usefixtures("gpu")
def test_doctor(monkeypatch, capsys):
    monkeypatch.setattr(memory, "MOST_INSTANCES", 777)
    for name, value in {
        "_INSTANCES": 2,
        "_TIMED_SECONDS": 0,
        "_TIMED": {"small": model_of(4, "none", "uniform")},
    }.items():
        monkeypatch.setattr(doctor, name, value)
    monkeypatch.setattr(doctor, "sample_segments", lambda _, instances: list(sample_segments(8, instances))[:48:6])
    assert main(["doctor"]) == 0
    printed = capsys.readouterr().out
    assert printed.count(" equal\n") == 19
    assert re.findall(r"^GPU .* (\S+)$", printed, re.MULTILINE) == ["777", "777"]  # Both routes timed a full batch.
