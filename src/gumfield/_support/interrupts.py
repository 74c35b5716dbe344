"""How the command ends at Ctrl-C, or when it is told to: at once, and with no partial file.

Python raises ``KeyboardInterrupt`` only once a compilation, a kernel or a factorisation has
returned, and prints it if it strikes an import or a callback. So the command leaves these signals
to the system, which ends it whatever it is doing. Only while a file is unfinished does it catch
them, to remove that file first. The library never touches the signals of another program.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: The signals that end this process. There are none unless it is the command.
_signals: list[int] = []
_unfinished: list[Path] = []
#: The main thread gets this long to come back from a native call, before another acts for it.
_GRACE_SECONDS = 0.25


def end_process_at_signals() -> None:
    """From now on, Ctrl-C and a request to terminate end the process."""
    # A shell starts a job in the background with Ctrl-C ignored, and nohup ignores a hang-up.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) != signal.SIG_IGN:
            _signals.append(number)
    _choose_handler()

    import socket  # On Windows only a socket can be woken by a signal.

    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while (number := receiver.recv(1)[0]) not in _signals:
            pass
        time.sleep(_GRACE_SECONDS)
        _end(number)

    threading.Thread(target=watch, name="gumfield-signals", daemon=True).start()


@contextmanager
def removed_if_interrupted(path: Path) -> Iterator[None]:
    """If a signal ends the command within this block, the file or folder is removed first."""
    _unfinished.append(path)
    try:
        _choose_handler()
        yield
    finally:
        _unfinished.remove(path)
        _choose_handler()


def _choose_handler() -> None:
    if _signals and threading.current_thread() is threading.main_thread():
        # The system does not end the first process of a container.
        must_catch = _unfinished or os.getpid() == 1
        for number in _signals:
            signal.signal(number, _end if must_catch else signal.SIG_DFL)


def _end(number: int, frame: object = None) -> None:
    """Remove what is unfinished, and end. A further signal only starts this again."""
    try:
        if sys.platform == "win32":  # It removes no file that is open.
            os.closerange(2, 8192)
        for path in _unfinished.copy():
            with suppress(OSError):
                if path.is_dir():
                    import shutil

                    shutil.rmtree(path)
                else:
                    path.unlink()
        if sys.platform != "win32" and threading.current_thread() is threading.main_thread():
            # A shell stops its script only if the signal itself has ended the command.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
    finally:
        os._exit(128 + number)
