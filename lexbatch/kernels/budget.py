"""Matchings under a budget of converters: first the most channels, and then fairness with the converters that are left.

1. Channels are served along cheapest paths until the next one does not fit. Their costs never fall, so that serves the
   most that the budget allows, with the fewest conversions. Which channels it serves depends only on the order in
   which they are listed, and not on how outputs are numbered.
2. A *pass* goes through the claims, rank by rank. An output that its session has not claimed yet is *spare*. The
   sessions whose claims of this rank are not yet met take spare outputs from others, cheapest first, while that fits.
3. For W-LEX, a second pass ranks the ties by requests. A single pass would spend converters on ties that a later
   rank needs.
4. The passes are repeated until the last one changes nothing. No exchange that improves fairness then fits.

Until an exchange first does not fit, this is the method of successive shortest paths on costs that rank first by
claims and then by conversions. So the result is LEX or W-LEX, with the fewest conversions, if any such matching fits.
Each exchange replaces a claim by one of an earlier rank, so the passes end.
"""

from typing import NamedTuple

import numpy as np

from lexbatch.compiled import NONE, Index, Signed, step
from lexbatch.graph import Batch
from lexbatch.kernels.cheapest_paths import (
    OUT_OF_REACH,
    Network,
    Paths,
    cheapest_first,
    list_members,
    network_of,
    prepare,
)
from lexbatch.kernels.random_matching import shuffle_channels
from lexbatch.kernels.rounds import NEW_LEX_RANK, NEW_WLEX_RANK, Claims, list_claims, terms_of
from lexbatch.launch.routine import Arrays, Routine, library


class Served(NamedTuple):
    """What step 1 hands on."""

    matches: np.ndarray
    prices: np.ndarray  # instances by the nodes up to the exit
    left: np.ndarray  # per instance, the converters that are not in use


class SharingScratch(NamedTuple):
    paths: Paths
    claims: Claims


def serve_most(batch: Batch, at_random: bool = False) -> Served:
    """Step 1. Of channels that cost the same, it serves the first, or a random one."""
    xp, nodes = library(batch), batch.outputs + batch.sessions + batch.ports + 1
    served = Served(*(xp.empty(shape, Index) for shape in (len(batch.session), (len(batch), nodes), len(batch))))
    seeding = at_random, int(batch.seed), int(batch.first_instance)
    _serve_most(batch, batch.ports, batch.wavelength, batch.budget, *seeding, *served)
    return served


def spend_on_fairness(batch: Batch, served: Served, by_requests: bool) -> np.ndarray:
    """Steps 2 to 4. `served` is left unchanged."""
    matches, ranking = served.matches.copy(), (by_requests, *terms_of(batch))
    _spend(batch, batch.ports, batch.wavelength, *ranking, served.prices, served.left, matches)
    return matches


@Routine
def _serve_most(
    number: int,
    batch: Arrays,
    work: Paths,
    ports: int,
    wavelength: np.ndarray,
    budgets: np.ndarray,
    at_random: bool,
    seed: int,
    first_instance: int,
    matches: np.ndarray,
    prices: np.ndarray,
    left: np.ndarray,
) -> None:
    network = network_of(batch, number, ports, wavelength, matches)
    channels = len(network.match)
    prepare(network, work)
    for node in range(network.outputs, network.first_hub):
        work.price[node] = OUT_OF_REACH
    for channel in range(channels):
        work.takers[channel], network.match[channel] = channel, NONE
    if at_random:
        shuffle_channels(network.rows, seed, first_instance + number, work.takers)
    for place in range(channels):
        work.takers[place] += Index(network.exit + 1)
    budget = min(Signed(budgets[number]), channels)
    _, left[number], cost = cheapest_first(network, work, channels, Signed(0), network.outputs, budget)
    # Every blocked channel now has the last cost as its price, so that can be the price of every session.
    for node in range(network.exit + 1):
        prices[number, node] = min(work.price[node], cost)


@step
def _make_pass(network: Network, work: Paths, claims: Claims, new_rank: int, left: int) -> tuple[int, int]:
    """Returns the number of exchanges, and the converters that are left."""
    goal = unclaimed = exchanges = takers = Signed(0)
    for node in range(network.outputs, network.first_hub):
        work.spare[node - network.outputs], goal = 0, max(goal, work.price[node])
    for channel in range(len(network.match)):
        work.spare[network.session[channel]] += network.match[channel] != NONE
        unclaimed += network.match[channel] != NONE
    for claim in range(len(network.match)):
        owner = claims.session[claim]
        work.spare[owner] -= 1
        unclaimed -= work.spare[owner] >= 0
        if unclaimed == 0:
            break
        # A session that is further behind has failed at an earlier rank, and exchanges only get dearer during a pass.
        if work.spare[owner] == -1:
            work.takers[Index(takers)] = network.outputs + Signed(owner)
            takers += 1
        if takers > 0 and claims.begins[claim + 1] >= new_rank:
            gained, left, _ = cheapest_first(network, work, takers, goal, unclaimed, left)
            exchanges, unclaimed, takers = exchanges + gained, unclaimed - gained, Signed(0)
    return exchanges, left


@Routine
def _spend(
    number: int,
    batch: Arrays,
    work: SharingScratch,
    ports: int,
    wavelength: np.ndarray,
    by_requests: bool,
    tier_of: np.ndarray,
    periods: np.ndarray,
    head_starts: np.ndarray,
    seniority: np.ndarray,
    guaranteed: np.ndarray,
    prices: np.ndarray,
    unused: np.ndarray,
    matches: np.ndarray,
) -> None:
    network, paths, claims = network_of(batch, number, ports, wavelength, matches), work.paths, work.claims
    list_claims(
        claims, network.session, batch.sessions, tier_of, periods, head_starts[number], seniority, guaranteed[number]
    )
    prepare(network, paths)
    list_members(network, paths, claims.rounds.requests)
    for node in range(network.exit + 1):
        paths.price[node] = prices[number, node]
    for channel in range(len(network.match)):
        paths.holder[min(network.match[channel], Index(network.outputs))] = channel
    left, exchanges = Signed(unused[number]), Signed(1)
    while exchanges > 0:
        for by_ties in range(1 + by_requests):
            exchanges, left = _make_pass(network, paths, claims, NEW_WLEX_RANK if by_ties else NEW_LEX_RANK, left)
