# A small version of everything. Keys that are not here come from config.yaml.
output_dir: results/quick

cost:
  classes: [2, 4, 7]
  sides: [64, 256]
  repetitions: 10
  gibbs_repetitions: 4
  attempts: 2

energy:
  min_seconds: 0.25

statistics:
  classes: [2, 7]
  side: 100
  n_fields: 20

phase:
  classes: [2, 4]
  kappas: [0.2, 0.4]
  side: 64
  n_fields: 10
  n_points: 12

illustration:
  side: 100

beyond:
  truths: [dgum-k3-kappa0.3-nu1, terrain]
  noise: [0.3]
  image_truths: [terrain]
  flaws: [all]
  side: 48
  replicates: 2
  memory_side: 48
  memory_processes: 1
  pines_step: 4
  pines_training: 0.2
  pines_splits: 2
