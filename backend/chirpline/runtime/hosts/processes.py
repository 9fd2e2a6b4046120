"""Forks children that share the parent's imports and never outlive it."""

import ctypes
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress

from chirpline.runtime.transport.channel import Channel

_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def fork(name: str, main: Callable[[Channel], None]) -> tuple[int, Channel]:
    """Run `main` in a child, and return its pid and the channel to it."""
    ours, theirs = socket.socketpair()
    parent = os.getpid()
    _flush_output()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    if pid := os.fork():
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        theirs.close()
        return pid, Channel(ours)
    status = 1
    try:
        ours.close()
        ignore_stop_signals()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        die_with_parent()
        _prctl(_PR_SET_NAME, name.encode())
        if os.getppid() == parent:
            main(Channel(theirs))
        status = 0
    except SystemExit as request:
        status = request.code if isinstance(request.code, int) else 1
    except BaseException:
        traceback.print_exc()
    finally:
        _flush_output()
        os._exit(status)


def die_with_parent() -> None:
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _prctl(option: int, value: int | bytes) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value)


def ignore_stop_signals() -> None:
    """A terminal or systemd signals every process of a run, but it is for the scheduler to end it."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def kill(pid: int) -> str:
    """Kill a child unless it has ended, wait for it, and say how it ended."""
    with suppress(ProcessLookupError, ChildProcessError):
        os.kill(pid, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status >= 0:
            return f"its process exited with status {status}"
        return f"its process ended on signal {-status} ({signal.strsignal(-status)})"
    return "its process ended"


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
