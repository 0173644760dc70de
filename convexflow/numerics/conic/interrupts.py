"""Calls to SCS that lose no Ctrl-C.

While it sets up or solves, SCS replaces the handler of SIGINT by one that raises a flag. It looks
at the flag only between iterations, and lowers it at its next call. So the flag is read here after
each call, and the signal is sent again to the handler that it was meant for.
"""

import ctypes
import math
import signal
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

from convexflow.deadline import check_time, seconds_left
from convexflow.threads import process_lock

# All threads share the flag, so a second call could lower it before the first has read it.
_ONE_CALL = process_lock()
# The module in which SCS publishes its record of interrupts.
_REGISTRY = "_scs_interrupt_registry"
# The versioned name of that record. The flag is its first member.
_RECORD = "scs_interrupt_state_v1"


def solve_with_scs(set_up: Callable[..., Any], *arguments: Any) -> Any:
    """Return ``set_up().solve(*arguments)``, begun again if a signal stops it and not Python."""
    import scs

    while True:
        with _ONE_CALL:
            left = seconds_left()
            solver = set_up(time_limit_secs=left) if left < math.inf else set_up()
            if _flag().value:
                _send_again()
            result = solver.solve(*arguments)
            was_stopped = result["info"]["status_val"] == scs.SIGINT
            if was_stopped or _flag().value:
                _send_again()
        check_time()
        if not was_stopped:
            return result


@cache
def _flag() -> ctypes.c_int:
    """Return the flag of SCS, or one that is never raised if this build does not publish it."""
    capsule = getattr(sys.modules.get(_REGISTRY), _RECORD, None)
    if capsule is None:
        return ctypes.c_int(0)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_in = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_int.from_address(address_in(capsule, _RECORD.encode()))


def _send_again() -> None:
    # Only a signal to the main thread wakes it from waiting for the others.
    if hasattr(signal, "pthread_kill") and (main := threading.main_thread().ident):
        signal.pthread_kill(main, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)
