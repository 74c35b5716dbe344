"""What happens around a run that really executes jobs. All that leans on Snakemake's insides."""

import atexit
import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

from snakemake.common import NOTHING_TO_BE_DONE_MSG
from snakemake.logging import LogEvent, logger

from gumfield.paper import fingerprint
from gumfield.paper.running import recovery, resources


class Session(logging.Handler):
    """Recovers from a killed run, tells the time left, and ends with the report's path."""

    def __init__(self, workflow: Any, output_dir: Path, installed: bool, backend: str) -> None:
        super().__init__()
        self._workflow, self._output_dir, self._installed = workflow, output_dir, installed
        self._may_use_core = "jax" not in (backend, os.environ.get("GUMFIELD_BACKEND"))
        self._is_module = not workflow.modifier.is_main_snakefile()
        self._begun = False
        self._countdown: resources.Countdown | None = None

    def begin(self, wildcards: object) -> list[str]:
        """An input function that adds no file.

        While Snakemake reads the Snakefile it does not yet know a dry run from a real one, and
        ``onstart`` comes after it has met the stale lock. Input functions are called in between.
        """
        workflow = self._workflow
        executes = workflow.executor_plugin and not (workflow.dryrun or workflow.touch)
        if executes and workflow.is_main_process and not self._begun:
            if not self._installed:
                sys.exit(
                    "Jobs run in Snakemake's own Python, which lacks gumfield. "
                    "Run make paper, or pip install '.[paper]' in gumfield's folder."
                )
            if self._may_use_core and fingerprint.is_core_stale():
                sys.exit(
                    "src/native has changed since the core was built. Run make paper or make core, "
                    "which rebuild it, or repeat your pip install -e."
                )
            self._begun = True
            recovery.clear(self._output_dir)
            logger.addHandler(self)
        return []

    def emit(self, record: logging.LogRecord) -> None:
        event, fields = getattr(record, "event", None), vars(record)
        if event == LogEvent.JOB_STARTED and self._countdown is None:
            # Locks kept in a database have no files, and are left to --unlock.
            recovery.sign_locks(getattr(self._workflow.persistence, "_lockfile", {}).values())
            self._countdown = resources.Countdown(self._expected_seconds())
        if self._is_module:
            return  # The rest of that run is not ours to forecast.
        countdown = self._countdown if event == LogEvent.JOB_FINISHED else None
        if countdown and (message := countdown.finish(fields["job_id"])):
            logger.info(message)
        finished = event == LogEvent.PROGRESS and fields["done"] == fields["total"]
        if finished or record.msg == NOTHING_TO_BE_DONE_MSG:
            for job in self._workflow.dag.jobs:
                if job.rule.name in ("page", "beyond_report"):
                    atexit.register(print, f"Report: {Path(job.output[-1]).absolute()}")

    def _expected_seconds(self) -> dict[int, float]:
        dag, cores = self._workflow.dag, self._workflow.resource_settings.cores or 1
        return {
            dag.jobid(job): resources.seconds(json.loads(job.params.settings), cores)
            for job in dag.needrun_jobs()
            if not self._is_module and job.params.get("settings")
        }
