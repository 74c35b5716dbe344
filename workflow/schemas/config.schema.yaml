# config/README.md explains the keys. Their defaults are config/config.yaml.
$schema: https://json-schema.org/draft/2020-12/schema
$defs:
  n_classes: &n_classes {type: integer, minimum: 2, maximum: 255}
  classes: &classes {type: array, items: *n_classes}
  kappa: &kappa {type: number, minimum: 1.0e-6, maximum: 1000}
  beta: &beta {type: number, minimum: 0, maximum: 1000}
  count: &count {type: integer, minimum: 2, maximum: 10000}
  n_bands: &n_bands {type: integer, minimum: 1, maximum: 1000000}
  small_side: &small_side {type: integer, minimum: 8, maximum: 2048}
  # Names go on a scheduler's command line.
  name: &name {type: string, default: "", pattern: '^[\w.,@+:/-]*$'}
type: object
additionalProperties: false
properties:
  seed: {type: integer, minimum: 0, maximum: 9223372036854775807}
  devices: {type: array, items: {type: string, enum: [auto, cpu, gpu]}}
  backend: {type: string, enum: [auto, native, jax]}
  # Braces would be wildcards, and a leading dash an option.
  output_dir: {type: string, pattern: '^[^{}-][^{}]*$'}
  kept_fields: {type: integer, minimum: 1, maximum: 10000}
  covariance:
    type: object
    additionalProperties: false
    properties:
      kappa: *kappa
      nu: {type: number, exclusiveMinimum: 0, maximum: 1000}
      sigma: {type: number, minimum: 1.0e-6, maximum: 1000000}
  potts:
    type: object
    additionalProperties: false
    properties:
      beta: *beta
      neighbors: {type: integer, enum: [4, 8]}
      max_sweeps: {type: integer, minimum: 10, maximum: 1000000}
  cost:
    type: object
    additionalProperties: false
    properties:
      samplers: {type: array, items: {type: string, enum: [fourier, spectral, gibbs]}}
      classes: *classes
      sides: {type: array, items: {type: integer, minimum: 2, maximum: 16384}}
      n_bands: *n_bands
      repetitions: *count
      gibbs_repetitions: *count
      attempts: {type: integer, minimum: 1, maximum: 100}
  paired:
    type: object
    additionalProperties: false
    properties:
      processes: {type: integer, minimum: 2, maximum: 100}
      rounds: {type: integer, minimum: 1, maximum: 1000}
      turn_seconds: {type: number, minimum: 0, maximum: 3600}
  energy:
    type: object
    additionalProperties: false
    properties:
      windows: {type: integer, minimum: 1, maximum: 100}
      min_seconds: {type: number, minimum: 0, maximum: 3600}
      watts_per_core: {type: number, exclusiveMinimum: 0, maximum: 1000}
  statistics:
    type: object
    additionalProperties: false
    properties:
      classes: *classes
      side: *small_side
      n_fields: *count
      n_bands: *n_bands
      max_distance: {type: integer, minimum: 3, maximum: 500}
      similarity_cases:
        type: array
        items:
          type: object
          additionalProperties: false
          properties: {classes: *n_classes, beta: *beta}
  phase:
    type: object
    additionalProperties: false
    properties:
      classes: *classes
      kappas: {type: array, items: *kappa}
      side: *small_side
      n_fields: *count
      n_points: *count
  illustration:
    type: object
    additionalProperties: false
    properties:
      side: *small_side
  beyond:
    type: object
    additionalProperties: false
    properties:
      truths: {type: array, items: {type: string}}
      noise: {type: array, items: {type: number, minimum: 0.001, exclusiveMaximum: 0.5}}
      image_truths: {type: array, items: {type: string}}
      flaws: {type: array, items: {type: string, enum: [white, blur, grain, shading, all]}}
      side: {type: integer, minimum: 16, maximum: 2048}
      replicates: {type: integer, minimum: 2, maximum: 100}
      memory_side: {type: integer, minimum: 16, maximum: 8192}
      memory_processes: {type: integer, minimum: 1, maximum: 100}
      pines_step: {type: integer, minimum: 1, maximum: 8}
      pines_splits: {type: integer, minimum: 2, maximum: 100}
      pines_training: {type: number, exclusiveMinimum: 0, maximum: 0.9}
  cluster:
    type: object
    additionalProperties: false
    properties:
      account: *name
      cpu_partition: *name
      gpu_partition: *name
      timing_cores: {type: integer, minimum: 1, maximum: 1024}
