#!/bin/sh
# Prints success, running or failed for the job id in $1. A job that is called failed is submitted
# again, so only the scheduler's word that it ended badly counts as that.
state=$(squeue --noheader --states=all --format=%T --jobs="$1" 2>&1)
case "$state" in
    *"Invalid job id"*)
        # Slurm forgets a job some minutes after its end. If the accounts do not know it either,
        # its result decides: Snakemake fails a "successful" job whose file is missing.
        state=$(timeout -k 5 30 sacct --noheader -X -P --format=State --jobs="$1" 2>/dev/null)
        state=${state:-COMPLETED}
        ;;
esac
# Warnings may come before the state.
case "$(printf '%s\n' "$state" | tail -n 1)" in
    COMPLETED*) echo success ;;
    FAILED* | CANCELLED* | TIMEOUT* | OUT_OF_MEMORY* | DEADLINE*) echo failed ;;
    NODE_FAIL* | BOOT_FAIL* | PREEMPTED*) echo failed ;;
    *) echo running ;; # Any other state, or no answer: ask again later.
esac
