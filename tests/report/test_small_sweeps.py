"""Any small sweep gets its summary, report, plot and table, although many of its estimates lack their intervals."""

import csv
import io
import re
from contextlib import redirect_stdout
from pathlib import Path
from random import Random

import pytest
from runs import summary_of

import lexbatch
from lexbatch.cli.main import main
from lexbatch.report import background
from lexbatch.report.charts.spec import Picture
from lexbatch.report.render import drawing

pytestmark = [pytest.mark.usefixtures("in_tmp"), pytest.mark.filterwarnings("error::RuntimeWarning")]

IDLE = 1e-6  # At this load no channel arrives.
NO_NUMBER = re.compile(r"\b(nan|inf|None)\b")


def sessions_of(random, traffic):
    if traffic == "trace":
        slots = [slot for slot in range(random.randint(1, 3)) for _ in range(random.randint(1, 4))]
        rows = [f"{slot},{random.choice('pqr')},{random.randrange(2)}" for slot in slots]
        Path("trace.csv").write_text("\n".join(["slot,session,wavelength", *rows]))
        return "sweep.trace=trace.csv"
    if traffic == "uniform":  # It refuses a load that gives no whole number of channels.
        return f"sweep.sessions={random.choice([1, 3])} sweep.load=2"
    if random.random() < 0.5:
        first = f"load:{random.choice([IDLE, 0.5])},weight:{random.choice([1, 3])}"
        second = f"load:{random.choice([IDLE, 0.5, '[0.2,1]'])},sessions:2"
        return f"sweep.classes={{a:{{{first}}},b:{{{second}}}}}"
    load = random.choice([IDLE, 0.3, 2, f"[{IDLE},2]"])
    return f"sweep.sessions={random.choice([1, 3])} sweep.skew={random.choice([0, 1])} sweep.load={load}"


def small_sweep(random):
    kind = random.choice(["slots", "slots", "sequences", "rare"])
    traffic = "bernoulli" if kind == "rare" else random.choice(["bernoulli", "uniform", "bursty", "trace", "trace"])
    conversions = ["none", "full", "circular", "[full,interval]", *(["fanout", "pool"] if kind == "slots" else [])]
    solvers = ["[wlex]", "[matching,lex]", *([] if kind == "rare" else ["[first_fit,matching,wlex]"])]
    settings = [
        f"sweep.traffic={traffic} {sessions_of(random, traffic)} sweep.conversion={random.choice(conversions)}",
        f"sweep.wavelengths={random.choice([3, 4])} solvers={random.choice(solvers)} seed={random.randrange(100)}",
        f"instances={random.choice([1, 1, 2, 3])} rows={random.random() < 0.7}",
        random.choice(["", "", "precision=0.1"]) if traffic != "trace" else "",
    ]
    if kind == "rare":
        settings.append("sweep.sampling=rare")
    if kind == "sequences":
        states = ["memory=2", "delays=1", "delays=[0,2]", *([] if traffic == "trace" else ["holding=2"])]
        settings.append(f"sweep.{random.choice(states)} sweep.slots={random.choice([1, 2])} sweep.warmup=0")
    return " ".join(settings).split()


def printed_by(*arguments):
    with redirect_stdout(io.StringIO()) as output:
        assert main(arguments) == 0, arguments
    assert not NO_NUMBER.search(output.getvalue())
    return output.getvalue()


def check_small_sweep(seed):
    random = Random(seed)
    terminal = printed_by(*small_sweep(random), "executor=inline", "output=run")
    summary = summary_of("run")
    assert all(row["solver"] in terminal for row in summary)

    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "Summary" in page
    assert not NO_NUMBER.search(re.sub("<[^>]*>", " ", page))

    by_class = lexbatch.load_summary("run", by_class=True).to_pylist()
    for rows, flags in ((summary, []), (by_class, ["--by-class"])):
        estimates = [name for name in rows[0] if f"{name}_low" in rows[0]]
        table = "table", "run", "--columns", ",".join(estimates), *flags, "--format"
        assert len(list(csv.DictReader(io.StringIO(printed_by(*table, "csv"))))) == len(rows)
        assert rows[0]["solver"].replace("_", r"\_") in printed_by(*table, "latex")

    known = [name for name in ("blocking", "matched", "jain", "is_lex", "delay") if summary[-1][name] is not None]
    x, *panels = [key for key in ("load", "delays", "conversion") if len({row[key] for row in summary}) > 1] or ["seed"]
    figure = lexbatch.plot("run", x, random.choice(known or ["instances"]), panels=panels)
    assert figure.content("png", dpi=30).startswith(b"\x89PNG")


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_a_small_sweep_is_shown_in_every_way(seed, monkeypatch):
    if seed >= 1:  # Drawing takes most of the time, so the other reports only work out what their figures show.
        monkeypatch.setattr(background, "_start", lambda: None)
        monkeypatch.setattr(drawing, "render", lambda spec: Picture({"png": b""}, 1, ""))
    check_small_sweep(seed)
