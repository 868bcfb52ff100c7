"""The job for Bytewax's own launcher: `python -m bytewax.run pipeline.job.dataflow`.

Settings come from HRS_* variables and HRS_CONFIG. Recovery and processes are the launcher's.
"""

import logging
import typing

from pipeline.job.logs import set_up_logs
from pipeline.job.plan import Plan
from pipeline.job.status import Status
from pipeline.job.stopping import exit_on_error, stop_on_signals
from pipeline.job.wiring import Wiring
from pipeline.settings import load, unknown_variables

with exit_on_error():
    _plan = Plan(**{name: load(group) for name, group in typing.get_type_hints(Plan).items()})
    set_up_logs(_plan.logs)
    for _doubt in unknown_variables():
        logging.getLogger(__name__).warning("%s", _doubt)
    flow = Wiring(_plan).flow(Status(), stop_on_signals(), resuming=True)
