"""A case from a pandapower network. Only its tables are read, so pandapower is never imported.

docs/python.md gives the rules.
"""

import warnings
from typing import Any

from dcdispatch.case.case import Case
from dcdispatch.case.pandapower.direct import DirectCurrent
from dcdispatch.case.pandapower.feeder import Feeder
from dcdispatch.case.pandapower.tables import rows_of


def from_pandapower(net: Any) -> Case:
    """The net's DC buses and lines if it has any, and otherwise its AC feeder taken as DC.

    What has no counterpart is dropped, and listed in one `UserWarning`.
    """
    network = DirectCurrent(net) if rows_of(net, "line_dc") else Feeder(net)
    case = Case(name=str(net.get("name") or "pandapower"), **network.keys())
    if dropped := list(network.dropped()):
        warnings.warn(f"Dropped from the pandapower network: {'; '.join(dropped)}.", stacklevel=2)
    return case
