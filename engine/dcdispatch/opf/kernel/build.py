"""Lay a network out in the kernel's tables."""

import numpy as np

from dcdispatch.arrays import Ints
from dcdispatch.opf.kernel import records
from dcdispatch.opf.kernel.records import Model, Table
from dcdispatch.opf.ordering import Edge, filled_columns, minimum_degree
from dcdispatch.opf.problem import Network, Settings


def build_model(network: Network, settings: Settings) -> Model:
    """Rows are indexed as the network's, then its banded nodes, then its limited lines."""
    banded, limited = network.banded_nodes, network.limited_lines
    kinds = np.repeat(
        [records.NODE, records.DROOP, records.STORE, records.VOLTAGE, records.CURRENT],
        [network.nodes, len(network.droop_node), network.stores, len(banded), len(limited)],
    )
    order = _row_order(network, kinds)
    place = np.argsort(order)

    rows = np.zeros(len(kinds), records.ROW)
    rows["kind"], rows["index"] = kinds[order], order
    droops, gauges = place[kinds == records.DROOP], place[kinds == records.VOLTAGE]
    rows["node"][droops], rows["node"][gauges] = place[network.droop_node], place[banded]
    rows["droop_g"][droops], rows["droop_u"][droops] = network.droop_g, network.droop_u

    vertices = np.zeros(len(kinds) - len(droops) - len(gauges), records.VERTEX)
    vertices["held"] = True
    vertices["held"][place[: network.nodes]] = ~np.isnan(network.held_u)
    vertices["u"][place[: network.nodes]] = np.nan_to_num(network.held_u)

    lines = np.zeros(len(network.g), records.LINE)
    lines["g"], lines["a"], lines["b"] = network.g, place[network.line_from], place[network.line_to]
    lines["metered"][limited], lines["meter"][limited] = True, place[kinds == records.CURRENT]

    segments = np.concatenate(
        [_offer_segments(network, place), _limit_segments(network, gauges, lines["meter"][limited])]
    )
    owners, first, size = np.unique(segments["row"], return_index=True, return_counts=True)
    rows["first"][owners], rows["last"][owners] = first, first + size

    entries = _entries(vertices, lines, segments)
    return Model(
        vertices=vertices,
        entries=entries,
        rows=rows,
        lines=lines[np.argsort(lines["entry"], kind="stable")],  # so that a pass keeps to the cache
        segments=segments,
        supplied=np.unique(place[network.offers.row]).astype(np.uint32),
        state=_state(network, settings),
        trace=np.zeros(settings.most_traced),
    )


def _row_order(network: Network, kinds: Ints) -> Ints:
    """Nodes by minimum degree, then stores, then gauges.

    Held nodes go last and a line's meter follows its first end, because a row makes a sound
    pivot only after the nodes that can move it have been eliminated.
    """
    ends = zip(network.line_from.tolist(), network.line_to.tolist(), strict=True)
    held = np.flatnonzero(~np.isnan(network.held_u)).tolist()
    node_rank = np.argsort(minimum_degree(network.nodes, ends, last=held))
    limited = network.limited_lines
    first_end = np.minimum(node_rank[network.line_from], node_rank[network.line_to])[limited]
    rank = np.full(len(kinds), network.nodes + 1.0)
    rank[kinds == records.NODE] = node_rank
    rank[kinds == records.CURRENT] = first_end + 0.5
    rank[kinds == records.STORE] = network.nodes
    return np.argsort(rank, kind="stable")


def _offer_segments(network: Network, place: Ints) -> Table:
    offers = network.offers
    segments = np.zeros(len(offers.row), records.SEGMENT)
    segments["row"], segments["offer"] = place[offers.row], np.arange(len(segments))
    segments["linked"], segments["link"] = offers.link >= 0, place[offers.link]
    for name in ("link_gain", "exponent", "waste", "penalty", "is_load", "is_holder"):
        segments[name] = getattr(offers, name)
    return segments[np.argsort(segments["row"], kind="stable")]


def _limit_segments(network: Network, gauges: Ints, meters: Ints) -> Table:
    """For each limit: the allowed range, the excess above it, and the excess below it."""
    max_current = network.max_current[network.limited_lines]
    everywhere = np.ones(len(gauges))
    lo = np.concatenate([everywhere * network.min_u / network.drop, -max_current])
    hi = np.concatenate([everywhere * network.max_u / network.drop, max_current])
    # An excess counts in per unit for a voltage, and as a share of the limit for a current.
    weight = np.concatenate([everywhere * network.drop, 1 / max_current])

    segments = np.zeros((len(lo), 3), records.SEGMENT)
    segments["row"] = np.concatenate([gauges, meters])[:, None]
    allowed, above, below = segments.T
    allowed["lo"], allowed["hi"] = lo, hi
    above["hi"], above["penalty"] = np.where(np.isfinite(hi), np.inf, 0), weight
    below["lo"], below["penalty"] = np.where(np.isfinite(lo), -np.inf, 0), -weight
    return segments.ravel()


def _entries(vertices: Table, lines: Table, segments: Table) -> Table:
    """Make the factor's pattern, and tell each line and link where its entries are."""
    users = [
        (lines, np.arange(len(lines)), "a", "b", "entry"),
        (lines, np.flatnonzero(lines["metered"]), "a", "meter", "entry_a"),
        (lines, np.flatnonzero(lines["metered"]), "b", "meter", "entry_b"),
        (segments, np.flatnonzero(segments["linked"]), "row", "link", "entry"),
    ]
    edges: list[Edge] = []
    for table, chosen, a, b, _ in users:
        edges += zip(table[a][chosen].tolist(), table[b][chosen].tolist(), strict=True)
    columns = filled_columns(len(vertices), edges)

    sizes = np.array([len(column) for column in columns])
    vertices["first"], vertices["last"] = sizes.cumsum() - sizes, sizes.cumsum()
    entries = np.zeros(sizes.sum(), records.ENTRY)
    entries["column"] = np.repeat(np.arange(len(vertices)), sizes)
    entries["below"] = [row for column in columns for row in column]

    def key(a: Ints, b: Ints) -> Ints:
        return np.minimum(a, b).astype(np.int64) * len(vertices) + np.maximum(a, b)

    keys = key(entries["column"], entries["below"])
    for table, chosen, a, b, slot in users:
        table[slot][chosen] = np.searchsorted(keys, key(table[a][chosen], table[b][chosen]))
    return entries


def _state(network: Network, settings: Settings) -> Table:
    state = np.zeros(1, records.STATE)
    state["loss_weight"] = settings.loss_weight(network)
    state["drop"] = network.drop
    state["offers"] = len(network.offers.row)
    state["has_stores"] = network.stores > 0
    state["full"] = settings.full_linearisation
    for name in ("tolerance", "max_iterations", "minimise_cost", "warm_start", "prove"):
        state[name] = getattr(settings, name)
    return state
