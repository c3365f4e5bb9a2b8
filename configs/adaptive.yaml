# The network and recipe behind nsm.match, here on the simulated cohort. For other data:
#   nsm fit --config adaptive --data nsm.datamodules.ACIC2016DataModule --data.batch_size 512
seed_everything: 0
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args:
    batch_size: 512
model:
  net:
    class_path: nsm.nets.AdaptiveNet
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.01
    betas: [0.9, 0.99]
lr_scheduler:
  class_path: torch.optim.lr_scheduler.OneCycleLR
  init_args:
    max_lr: 0.01
    pct_start: 0.15
    final_div_factor: 10
    cycle_momentum: false
trainer:
  max_steps: 400
  max_epochs: -1
