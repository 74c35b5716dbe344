# For any scheduler: adapt submit.py and status.sh beside this file. See docs/clusters.md.
executor: cluster-generic
# The workflow sets both variables: Snakemake's own Python, and the full path of workflow/.
cluster-generic-submit-cmd: '"$GUMFIELD_PYTHON" "$GUMFIELD_WORKFLOW/profiles/generic/submit.py"'
cluster-generic-status-cmd: sh "$GUMFIELD_WORKFLOW/profiles/generic/status.sh"
cluster-generic-cancel-cmd: scancel
jobs: 50
local-cores: 2
retries: 2
latency-wait: 60
keep-going: true
rerun-incomplete: true
