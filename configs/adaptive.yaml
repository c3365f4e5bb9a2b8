# The network and recipe behind nsm.match. It combines with a data config, in either order:
#   nsm fit --config adaptive --config acic2016
seed_everything: 0
data:
  init_args:
    batch_size: 512
model:
  net:
    class_path: nsm.nets.AdaptiveNet
  patience: null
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
  check_val_every_n_epoch: 1
