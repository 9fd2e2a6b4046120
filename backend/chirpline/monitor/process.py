"""The web server's process, which `Monitor` starts with a socket that is bound already."""

import os
import select
import signal
import socket
import sys
import threading
import time
from pathlib import Path

from chirpline.monitor.watcher import Watcher
from chirpline.monitor.web import WebServer

_LOOK_S = 0.25
_LAST_VIEW_S = 0.3


def main(listener_fd: str, scheduler_pid: str, since_unix_s: str, out_dir: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the page should show the run draining
        signal.signal(number, signal.SIG_IGN)
    watcher = Watcher(Path(out_dir), float(since_unix_s))
    server = WebServer(socket.socket(fileno=int(listener_fd)), watcher)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    # The pipe alone would not do: a forked worker may hold its other end after the scheduler has died.
    while os.getppid() == int(scheduler_pid) and not select.select([sys.stdin], [], [], _LOOK_S)[0]:
        watcher.look()
    watcher.look()
    if watcher.followed:
        time.sleep(_LAST_VIEW_S)  # open pages learn how the run ended


if __name__ == "__main__":
    main(*sys.argv[1:])
