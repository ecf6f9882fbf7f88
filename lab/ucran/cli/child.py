"""Runs one `ucran` command for as long as its launcher lives.

The launcher holds the other end of standard input. However it dies, the kernel closes that end.
"""

import os
import signal
import threading
import time

from ucran.cli.main import main

_GRACE_S = 3.0


def _end_with_launcher() -> None:
    while os.read(0, 1):
        pass
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # nobody reads the log any more
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_GRACE_S)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_launcher, daemon=True).start()
    main()
