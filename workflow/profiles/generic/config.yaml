# For any scheduler: adapt submit.py and status.sh beside this file. See docs/clusters.md.
executor: cluster-generic
cluster-generic-submit-cmd: submit.py
cluster-generic-status-cmd: status.sh
cluster-generic-cancel-cmd: scancel
jobs: 50
local-cores: 2
retries: 2
latency-wait: 60
keep-going: true
rerun-incomplete: true
