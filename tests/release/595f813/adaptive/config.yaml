# pytorch_lightning==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: false
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: 40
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
  enable_progress_bar: null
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
  default_root_dir: runs
  enable_autolog_hparams: true
  model_registry: null
model:
  net:
    class_path: nsm.nets.AdaptiveNet
    init_args:
      score_width: 5
      side_weight: 0.4
      penalties:
      - 0.7
      folds: 2
      layer_width: 5
      head_width: 16
      intervals: 8
      balance_weight: 0.4
  scheduler_interval: null
  patience: null
  restore_best: true
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args:
    kind: clinic
    rows: 200
    columns: null
    draw: 0
    batch_size: 512
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.01
    betas:
    - 0.9
    - 0.99
    eps: 1.0e-08
    weight_decay: 0.0
    amsgrad: false
    foreach: null
    maximize: false
    capturable: false
    differentiable: false
    fused: null
    decoupled_weight_decay: false
lr_scheduler:
  class_path: torch.optim.lr_scheduler.OneCycleLR
  init_args:
    max_lr: 0.01
    total_steps: null
    epochs: null
    steps_per_epoch: null
    pct_start: 0.15
    anneal_strategy: cos
    cycle_momentum: false
    base_momentum: 0.85
    max_momentum: 0.95
    div_factor: 25.0
    final_div_factor: 10.0
    three_phase: false
    last_epoch: -1
matching:
  every_n_epochs: null
  backend: faiss
  seed: 0
  bounds: true
ckpt_path: null
wandb:
  project: null
  group: null
  log_checkpoint: false
