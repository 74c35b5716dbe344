"""Ctrl-C ends the command whatever it is doing, in silence and with no partial file.

Each job here would run for hours, so a process that ends at all has heard the signal.
"""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends no Ctrl-C to one process")
# The tests themselves may run in the background, where Ctrl-C is ignored.
HEARING = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
COMMAND = "from gumfield.__main__ import main; main()"
GUARDED = """
import hashlib, pathlib
from gumfield._support import atomic, interrupts
interrupts.end_process_at_signals()
"""
#: It never comes back to Python, but lets other threads run.
NATIVE_CALL = "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1, 4096)"


def cpu_seconds(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def interrupted(folder, code, is_ready, line="", number=signal.SIGINT, **variables):
    """Run the code, and signal it twice once it is ready."""
    command = [sys.executable, "-c", HEARING + code, *line.split()]
    options = {"cwd": folder, "env": os.environ | variables, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **options) as process:
        try:
            while process.poll() is None and not is_ready(process):
                time.sleep(0.02)
            process.send_signal(number)
            time.sleep(0.001)
            process.send_signal(number)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode in (-number, 128 + number), errors
    assert "Traceback" not in errors and "KeyboardInterrupt" not in errors
    assert list(folder.iterdir()) == []


def test_a_call_that_lets_no_other_thread_run(tmp_path):
    code = GUARDED + "sum(range(10**15))"
    interrupted(tmp_path, code, lambda process: cpu_seconds(process) > 0.4)


@pytest.mark.parametrize(
    ("work", "number"), [("while True: pass", signal.SIGINT), (NATIVE_CALL, signal.SIGTERM)]
)
def test_an_unfinished_file_is_removed(tmp_path, work, number):
    code = f"""{GUARDED}
with atomic.atomic_path(pathlib.Path("map.tif")) as partial:
    partial.write_text("half")
    {work}
"""
    interrupted(tmp_path, code, lambda _: any(tmp_path.iterdir()), number=number)


def test_a_command_in_the_background_does_not_hear_ctrl_c():
    code = f"import signal; signal.signal(signal.SIGINT, signal.SIG_IGN){GUARDED}"
    subprocess.run([sys.executable, "-c", f"{code}signal.raise_signal(signal.SIGINT)"], check=True)


POTTS_BATCH = "sample --model potts --n-sweeps 10000000 --shape 256x256 --n-samples 50 -o a.nc"


def test_the_command_during_its_imports(tmp_path):
    interrupted(tmp_path, COMMAND, lambda process: cpu_seconds(process) > 0.4, POTTS_BATCH)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["", "jax"])
def test_a_batch_of_potts_maps(tmp_path, backend):
    def is_sampling(process):
        return cpu_seconds(process) > 3

    interrupted(tmp_path, COMMAND, is_sampling, POTTS_BATCH, GUMFIELD_BACKEND=backend)


@pytest.mark.slow
def test_a_map_that_streams_to_its_file(tmp_path):
    line = "sample --shape 900000x900000 -o a.nc"
    interrupted(tmp_path, COMMAND, lambda _: any(tmp_path.iterdir()), line)
