"""Each kind of state, against simulations that keep their own books, slot by slot."""

import numpy as np
import pytest
from runs import inline, rows_of, summary_of
from scipy import optimize, sparse

import lexbatch
from lexbatch.backend import NUMPY
from lexbatch.checker.bookings import Bookings
from lexbatch.checker.grading import judge
from lexbatch.graph import adjacency
from lexbatch.solvers.problem import Problem
from lexbatch.solvers.registry import SOLVERS
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.lane import Lane
from lexbatch.workload.model import model_of

pytestmark = pytest.mark.usefixtures("in_tmp", "no_report")

W, SESSIONS = 6, 3
SWITCH = {"k": 3, "sessions": SESSIONS, "fibers": 4, "load": 1.1, "skew": 1.0}
ODD_TABLE = adjacency(np.array([0, 2, 3, 3, 6, 7, 9]), np.array([0, 4, 4, 1, 2, 4, 5, 0, 4]), W)


def reached(conversion, wavelength):
    if conversion == "table":
        return np.flatnonzero(ODD_TABLE.toarray()[wavelength]).tolist()
    near = {"none": [0], "full": range(-W, W)}.get(conversion, [-1, 0, 1])
    outputs = {(wavelength + step) % W if conversion == "circular" else wavelength + step for step in near}
    return sorted(outputs & set(range(W)))


def free_cells(conversion, wavelengths, booked, now, delays):
    """Channels by cells, where `booked` has pairs of slot and output."""
    graph = np.zeros((len(wavelengths), (delays + 1) * W), bool)
    for channel, wavelength in enumerate(wavelengths):
        for delay in range(delays + 1):
            for output in reached(conversion, wavelength):
                graph[channel, delay * W + output] = (now + delay, output) not in booked
    return graph


def cheapest(graph):
    """The delays of a maximum matching with the least total delay."""
    cost = np.where(graph, np.arange(graph.shape[1]) // W, 10**6)
    return [delay for delay in cost[optimize.linear_sum_assignment(cost)] if delay < 10**6]


@pytest.mark.parametrize("state", [{"holding": 3.0}, {"delays": 2}])
@pytest.mark.parametrize("conversion", ["circular", "interval", "full"])
def test_first_fit_gives_the_rows_of_a_plain_simulation(conversion, state):
    settings = SWITCH | state | {"warmup": 5, "slots": 30}
    run = lexbatch.run(wavelengths=W, conversion=conversion, **settings, solvers=["first_fit"], instances=4)
    for row in rows_of(run).to_pylist():
        booked, asked, served, waits, converted = set(), [], [], 0, 0
        model = model_of(W, conversion, "bernoulli", **settings)
        for slot in draw_slots(NUMPY, model, 0, row["instance"], row["instance"] + 1):
            now, arrivals, ends = slot.number, slot.arrivals, slot.lifetimes.ends
            if ends is not None:
                booked = {(now, output) for _, output in booked if not ends[0, output]}
            for wavelength, session in zip(arrivals.wavelength.tolist(), arrivals.session, strict=True):
                asked += [session] * (now >= 0)
                for cell in np.flatnonzero(free_cells(conversion, [wavelength], booked, now, model.switch.delays))[:1]:
                    booked.add((now + cell // W, cell % W))
                    if now >= 0:
                        served, waits = [*served, session], waits + cell // W
                        converted += cell % W != wavelength
        assert row["session_requests"] == np.bincount(asked, minlength=SESSIONS).tolist()
        assert row["session_allocations"] == np.bincount(served, minlength=SESSIONS).tolist()
        assert row["conversions"] == converted
        assert row["delay"] == (waits / len(served) if model.switch.delays else None)


@pytest.mark.parametrize(
    "state", [{"memory": 4}, {"holding": 2.0}, {"delays": 3}, {"delays": 1, "memory": 2}, {"holding": 2.0, "memory": 3}]
)
@pytest.mark.parametrize("conversion", ["none", "circular", "interval", "full", "table"])
def test_each_slot_is_wlex_on_all_free_cells_with_the_least_total_delay(monkeypatch, conversion, state):
    converter = ODD_TABLE if conversion == "table" else None
    model = model_of(W, conversion, "bernoulli", table=converter, slots=60, **SWITCH, **state)
    entered, enter = [], Bookings.enter
    monkeypatch.setattr(Bookings, "enter", lambda *given: entered.append(given[5]) or enter(*given))
    lane, booked, history = Lane(model, SOLVERS["wlex"], 1), {}, []
    for slot in draw_slots(NUMPY, model, 3, 0, 1):
        now, sessions, offered = slot.number, slot.arrivals.session.astype(int), lane.offer(slot)
        matchings = SOLVERS["wlex"].run(Problem(offered))[None]
        lane.advance(offered, matchings, judge(offered, matchings))
        cells = (entered[-1] if entered else matchings[0]).view(np.int32)

        counted = [session for earlier in history[::-1][: state.get("memory", 0)] for session in earlier]
        if slot.lifetimes.ends is not None:
            booked = {
                (now, output): session for (_, output), session in booked.items() if not slot.lifetimes.ends[0, output]
            }
            counted += booked.values()
        graph = free_cells(conversion, slot.arrivals.wavelength.tolist(), booked, now, model.switch.delays)
        head_start = np.bincount(counted, minlength=SESSIONS).astype(int)
        flow = lexbatch.solve(sparse.csr_array(graph), sessions, "flow_wlex", head_start=dict(enumerate(head_start)))

        def ranked(match, head_start=head_start, sessions=sessions):
            got, lost = (np.bincount(sessions[part], minlength=SESSIONS) for part in (match >= 0, match < 0))
            return sorted(head_start + got), sorted(lost)

        served = np.flatnonzero(cells >= 0)
        assert graph[served, cells[served]].all()
        assert ranked(cells) == ranked(flow.match)
        assert (cells[served] // W).sum() == sum(cheapest(graph))
        booked |= {(now + cells[channel] // W, cells[channel] % W): sessions[channel] for channel in served}
        history.append(sessions[served].tolist())


def test_delay_lines_under_limited_conversion_agree_with_a_plain_simulation_that_breaks_ties_its_own_way():
    rng, booked, asked, delays = np.random.default_rng(0), set(), 0, []
    model = model_of(W, "circular", "bernoulli", k=3, fibers=4, load=1.05, slots=2000)
    for now, (_, arrivals, _) in enumerate(draw_slots(NUMPY, model, 0, 0, 1)):
        wavelengths = arrivals.wavelength.tolist()
        graph = free_cells("circular", wavelengths, booked, now, 2)
        cost = np.where(graph, np.arange(3 * W) // W + rng.random(3 * W) / 100, 10**6)
        cells = [
            cell for channel, cell in zip(*optimize.linear_sum_assignment(cost), strict=True) if graph[channel, cell]
        ]
        booked |= {(now + cell // W, cell % W) for cell in cells}
        asked += len(wavelengths)
        delays += [cell // W for cell in cells]
    (row,) = summary_of(
        lexbatch.run(wavelengths=W, fibers=4, load=1.05, delays=2, slots=2000, warmup=0, solvers=["wlex"], instances=1)
    )
    assert row["blocking"] == pytest.approx(1 - len(delays) / asked, abs=0.001)
    assert row["delay"] == pytest.approx(np.mean(delays), abs=0.01)


def test_delay_lines_favour_no_wavelength():
    model = model_of(W, "full", "bernoulli", fibers=4, load=0.8, delays=1, slots=20)
    occupancy, used = model.switch.start(NUMPY, 2000, 1, is_maximum=True), np.zeros(W)
    for slot in draw_slots(NUMPY, model, 0, 0, 2000):
        occupancy.release(slot.arrivals, slot.lifetimes)
        cells = occupancy.book(slot.arrivals, slot.lifetimes, Problem(occupancy.offer(slot.arrivals)).maximum()).view(
            np.int32
        )
        used += np.bincount(cells[cells >= 0] % W)
    assert np.ptp(used) < 0.02 * used.mean()


@pytest.mark.parametrize(("memory", "totals"), [(0, [6, 6, 3]), (3, [5, 5, 5])])
def test_karmas_example(memory, totals):
    """Vuppalapati and others, OSDI 2023."""
    demands = (4, 1, 1), (0, 3, 0), (2, 2, 5)  # of each session, in three slots
    with open("karma.csv", "w") as file:
        print("slot,session,wavelength", file=file)
        for session, by_slot in zip("abc", zip(*demands, strict=True), strict=True):
            for slot, count in enumerate(by_slot):
                file.writelines(f"{slot},{session},{wavelength}\n" for wavelength in range(count))
    run = inline(
        "sweep.traffic=trace sweep.trace=karma.csv sweep.wavelengths=6 sweep.conversion=full sweep.slots=3 "
        f"sweep.warmup=0 sweep.memory={memory} solvers=[lex,wlex,flow_wlex]"
    )
    assert [sorted(row)[::-1] for row in rows_of(run)["session_allocations"].to_pylist()] == [totals] * 3


@pytest.mark.parametrize(("burst", "duty"), [(4.0, 0.25), (1.0, 0.5), (20.0, 0.9), (3.0, 1.0)])
def test_bursts_have_their_mean_length_and_their_share_of_time(burst, duty):
    model = model_of(40, "full", "bursty", fibers=1, load=duty, duty=duty, burst=burst, slots=40)
    on = np.array([np.diff(slot.arrivals.offsets) > 0 for slot in draw_slots(NUMPY, model, 0, 0, 2000)])
    assert [on[0].mean(), on[-1].mean()] == pytest.approx([duty, duty], abs=0.035)
    assert (on[:-1] & ~on[1:]).sum() / on[:-1].sum() == pytest.approx(1 / burst if duty < 1 else 0, rel=0.05)


def test_a_bursty_class_beside_a_steady_one_offers_its_load_and_gains_from_memory():
    run = inline(
        "+experiment=memory sweep.memory=[0,16] sweep.warmup=64 sweep.slots=400 instances=150 "
        "solvers=[wlex] baseline=wlex"
    )
    rows = lexbatch.load_summary(run, by_class=True).to_pylist()
    assert [row["total_requests"] / (150 * 400 * 64) for row in rows] == pytest.approx([0.25, 0.75] * 2, rel=0.02)
    assert [row["blocking"] for row in rows] == pytest.approx([0.413, 0.014, 0.297, 0.053], abs=0.01)


def test_a_session_keeps_its_band_through_a_sequence():
    model = model_of(64, "none", "waveband", band=0.125, slots=9)
    wavelengths = np.concatenate([slot.arrivals.wavelength for slot in draw_slots(NUMPY, model, 0, 0, 1)])
    assert np.ptp(wavelengths) == 7
