"""A private one-node Slurm on loopback, with two stand-in GPUs."""

import getpass
import ipaddress
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

CONFIG = """
ClusterName=gumfield
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MinJobAge=900
ReturnToService=2
GresTypes=gpu
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000 Gres=gpu:2
PartitionName=other Nodes=node Default=YES
PartitionName=plain Nodes=node
PartitionName=graphics Nodes=node
"""
# Any character device will do for a GPU that is only scheduled.
GRES = "Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n"
# No job is confined here. Left to itself on cgroup v2, slurmd would still ask systemd for a scope,
# which only root is given. The v1 plugin touches nothing until it is used.
CGROUP = "CgroupPlugin=cgroup/v1\n"


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


def _wait_for(condition, folder):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, [log.read_text() for log in folder.glob("*.log")]
        time.sleep(0.2)


def _stop(process):
    process.terminate()
    try:
        process.wait(15)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def one_node():
    """Yields the environment in which Slurm's commands reach this cluster."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    for program in ("munged", "slurmctld", "slurmd"):
        assert shutil.which(program, path=path), f"no {program}: install slurm-wlm and munge"
    # Slurm listens on the address of the host's name.
    host = socket.gethostname()
    assert ipaddress.ip_address(socket.gethostbyname(host)).is_loopback, (
        f"{host} must resolve to a loopback address; see CONTRIBUTING.md"
    )
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        settings = {"host": host.split(".")[0], "user": getpass.getuser(), "ports": _free_ports()}
        (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, **settings))
        (folder / "gres.conf").write_text(GRES)
        (folder / "cgroup.conf").write_text(CGROUP)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM")}
        environment |= {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": f"{folder}:{path}"}
        # Snakemake's plugin drops SLURM_CONF before it calls srun, which would then ask the DNS.
        srun = f'SLURM_CONF="{folder}/slurm.conf" exec "{shutil.which("srun")}" "$@"'
        (folder / "srun").write_text(f"#!/bin/sh\n{srun}\n")
        (folder / "srun").chmod(0o755)

        def start(*command):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            stack.callback(_stop, process)
            return process

        def ask(*command):
            return subprocess.run(command, env=environment, capture_output=True, text=True).stdout

        def drain():
            ask("scancel", f"--user={getpass.getuser()}")
            _wait_for(lambda: not ask("squeue", "--noheader"), folder)

        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        _wait_for((folder / "munge.socket").exists, folder)
        daemons = [start("slurmctld", "-D"), start("slurmd", "-D", "-N", "node")]
        _wait_for(lambda: ask("sinfo", "--noheader", "--format=%T").split() == ["idle"], folder)
        stack.callback(drain)
        for daemon in daemons:
            sockets = psutil.Process(daemon.pid).net_connections()
            assert all(ipaddress.ip_address(each.laddr.ip).is_loopback for each in sockets)
        yield environment
