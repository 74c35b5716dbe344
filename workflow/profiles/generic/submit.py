"""Submit one job script and print its id. To use another scheduler, change ``command``."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any


def command(threads: int, resources: dict[str, Any], script: str) -> list[str]:
    logs = Path(".snakemake/cluster_logs")
    logs.mkdir(parents=True, exist_ok=True)
    options = {
        "cpus-per-task": threads,
        "mem": resources.get("mem_mb"),
        "time": resources.get("runtime"),  # In minutes.
        "gpus": resources.get("gpu"),
        "partition": resources.get("slurm_partition"),
        "account": resources.get("slurm_account"),
        "output": logs / "%j.log",
    }
    flags = [f"--{name}={value}" for name, value in options.items() if value]
    # A timing job must have its node to itself.
    exclusive = ["--exclusive"] if "--exclusive" in resources.get("slurm_extra", "") else []
    return ["sbatch", "--parsable", *flags, *exclusive, script]


if __name__ == "__main__":
    script = sys.argv[-1]
    job = json.loads(re.findall(r"^# properties = (.*)$", Path(script).read_text("utf-8"), re.M)[0])
    answer = subprocess.check_output(command(job["threads"], job["resources"], script), text=True)
    print(answer.strip().split(";")[0])
