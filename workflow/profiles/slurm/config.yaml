# Account and partitions are the `cluster` keys of the workflow's config. See docs/clusters.md.
executor: slurm
jobs: 50
local-cores: 2
retries: 2
latency-wait: 60
keep-going: true
rerun-incomplete: true
