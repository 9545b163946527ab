"""An instance given edge by edge."""

import numpy as np

from lexbatch.inputs.columns.labels import Labels, read_labels, sorted_naturally
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.instance import Instance, graph_of
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit

EDGE_LIST = TableSpec("an edge list", ("channel", "session", "output"), limit="edges", accepts_matrix=True)
_UNREAD_ADVICE = {
    "count": "Each channel asks for one output",
    "capacity": "Each output takes one channel, and all edges are alike",
    "weight": "All edges are alike, and the weights of sessions need a file of their own, given with --weights",
    "fiber": "Outputs with the same label are one output, on whatever fibre",
    "slot": "All rows are one slot, and compete",
}


def edge_list_instance(table: Table) -> Instance:
    """Channels keep the order of the file; outputs are sorted."""
    note_unread(table, _UNREAD_ADVICE)
    channels = read_labels(table, "channel", numbered=True)
    check_limit("channels", len(channels.names), table.name)
    outputs = sorted_naturally(read_labels(table, "output", numbered=True))
    check_limit("outputs", len(outputs.names), table.name)
    sessions = sorted_naturally(read_labels(table, "session"))

    # Codes are given in order of first use, so their running maximum rises at each channel's first row.
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(channels.codes), prepend=np.int32(-1)))
    owners = sessions.codes[first_rows]
    disputed = owners[channels.codes] != sessions.codes
    if disputed.any():
        index = int(disputed.argmax())
        channel = channels.codes[index]
        here, there = (quoted(sessions.names[s].as_py()) for s in (sessions.codes[index], owners[channel]))
        raise table.error(
            index,
            f"channel {quoted(channels.names[channel].as_py())} is in session {here}, but row "
            f"{table.row(first_rows[channel])} puts it in {there}. Give each channel one session, "
            "and different channels different labels.",
        )

    graph = graph_of(channels.codes, outputs.codes, (len(channels.names), len(outputs.names)))
    return Instance("edge list", graph, Labels(owners, sessions.names), channels.names, outputs.names)
