# Your own table:
#   nsm fit --config table --data.path cohort.csv --data.treatment treated --data.outcome y
seed_everything: 0
data:
  class_path: nsm.datamodules.TableDataModule
  init_args:
    batch_size: 256
model:
  net:
    class_path: nsm.nets.MLP
  patience: 5
optimizer:
  class_path: torch.optim.AdamW
  init_args:
    lr: 0.003
trainer:
  max_epochs: 30
