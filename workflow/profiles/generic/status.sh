#!/bin/sh
# Prints success, running or failed for the job id in $1.
state=$(squeue --noheader --states=all --format=%T --jobs="$1" 2>&1)
case "$state" in
    # Slurm forgets a job some minutes after its end. Only the accounts still know it then.
    "" | *"Invalid job id"*) state=$(timeout 30 sacct --noheader -X -P --format=State --jobs="$1") ;;
    *error*) state=RUNNING ;; # The controller did not answer: ask again later.
esac
case "$state" in
    COMPLETED*) echo success ;;
    PENDING* | CONFIGURING* | RUNNING* | COMPLETING* | SUSPENDED* | REQUEUE*) echo running ;;
    *) echo failed ;;
esac
