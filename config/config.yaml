# The paper at full size. README.md in this folder explains each key.
seed: 0
devices: auto
backend: auto
output_dir: results
kept_fields: 2

covariance:
  kappa: 0.1
  nu: 1.0
  sigma: 1.0

potts:
  beta: 1.0
  neighbors: 8
  max_sweeps: 1000

cost:
  samplers: [fourier, spectral, gibbs]
  classes: [2, 3, 4, 5, 6, 7]
  sides: [16, 32, 64, 128, 256, 512, 1024, 2048]
  n_bands: 1500
  repetitions: 100
  gibbs_repetitions: 10
  attempts: 3

paired:
  processes: 3
  rounds: 6
  turn_seconds: 0.02

energy:
  windows: 2
  min_seconds: 1.0
  watts_per_core: 10.0

statistics:
  classes: [2, 3, 4, 5, 6, 7]
  side: 150
  n_fields: 50
  n_bands: 2500
  max_distance: 49
  similarity_cases:
    - {classes: 2, beta: 0.5}
    - {classes: 7, beta: 1.0}

phase:
  classes: [2, 3, 4, 5, 6, 7]
  kappas: [0.1, 0.2, 0.3, 0.4]
  side: 150
  n_fields: 50
  n_points: 50

illustration:
  side: 200

# `make beyond`: segmentation, which is no part of the paper. The library's constants are chosen on
# other truths and seeds than these.
beyond:
  truths:
    - dgum-k3-kappa0.15-nu1
    - dgum-k5-kappa0.08-nu2
    - potts-k2-beta0.5
    - potts-k4-beta1
    - coins
    - handwriting
    - motorcycle
    - terrain
  noise: [0.1, 0.3, 0.45]
  image_truths: [coins, handwriting, motorcycle, terrain]
  flaws: [white, blur, grain, shading, all]
  side: 192
  replicates: 3
  memory_side: 1024
  memory_processes: 2
  pines_step: 1
  pines_training: 0.05
  pines_splits: 10

cluster:
  account: ""
  cpu_partition: ""
  gpu_partition: ""
  timing_cores: 8
