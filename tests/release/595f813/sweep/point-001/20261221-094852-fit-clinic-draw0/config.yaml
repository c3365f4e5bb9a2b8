# pytorch_lightning==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: false
  callbacks:
  - class_path: nsm.bench.grid.KeepLoggedMetrics
  fast_dev_run: false
  max_epochs: 30
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: sweep/point-001
  enable_autolog_hparams: true
  model_registry: null
model:
  net:
    class_path: nsm.nets.MLP
    init_args:
      hidden:
      - 3
      - 8
      score_layer: 1
  scheduler_interval: null
  patience: 5
  restore_best: true
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args:
    kind: clinic
    rows: 200
    columns: null
    draw: 0
    batch_size: 100
optimizer:
  class_path: torch.optim.AdamW
  init_args:
    lr: 0.01
    betas:
    - 0.9
    - 0.999
    eps: 1.0e-08
    weight_decay: 0.01
    amsgrad: false
    maximize: false
    foreach: null
    capturable: false
    differentiable: false
    fused: null
lr_scheduler: null
matching:
  every_n_epochs: null
  backend: faiss
  seed: 0
  bounds: true
ckpt_path: null
wandb:
  project: null
  group: sweep
  log_checkpoint: false
