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
  max_epochs: 3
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
    class_path: nsm.nets.EncoderNet
    init_args:
      encoder:
        class_path: fit_helpers.SmallCNN
        init_args:
          channels: 4
      input_shape:
      - 1
      - 4
      - 4
      score_width: 5
      hidden:
      - 8
  scheduler_interval: null
  patience: null
  restore_best: true
data:
  class_path: nsm.datamodules.NpyDataModule
  init_args:
    covariates: images.npy
    treatment: treated.npy
    outcome: null
    mu0: null
    mu1: null
    batch_size: 100
optimizer: null
lr_scheduler: null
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
