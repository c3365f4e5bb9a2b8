# A network that learns from the outcome too, cross-fitted. It combines with a data config:
#   nsm fit --config dragonnet --config ihdp
seed_everything: 0
data:
  init_args:
    batch_size: 128
model:
  net:
    class_path: nsm.nets.DragonNet
  patience: 10
  restore_best: true
optimizer:
  class_path: torch.optim.Adam
  init_args:
    lr: 0.003
trainer:
  max_epochs: 200
  check_val_every_n_epoch: 1
