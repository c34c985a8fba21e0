r"""A finite queue whose overflow waits in an orbit and tries again (notebook 03).

The state :math:`(i, j)` has :math:`i \le K_1` customers in the primary queue, the one in service
included, and :math:`j \le K_2` in the orbit. The transitions are

- an arrival, at rate :math:`\lambda`: to :math:`(i+1, j)`, or to :math:`(K_1, j+1)` if the queue is
  full; it is lost in :math:`(K_1, K_2)`;
- a service, at rate :math:`\mu`: to :math:`(i-1, j)`;
- a retrial that finds room, at rate :math:`j\gamma`: to :math:`(i+1, j-1)`.
"""

from qlib.retrial.model import RetrialQueue
from qlib.retrial.results import RetrialResult, RetrialSimulation

__all__ = ["RetrialQueue", "RetrialResult", "RetrialSimulation"]
