# A simulated cohort with a known effect. It needs no download and trains in seconds.
seed_everything: 0
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args:
    kind: clinic
    rows: 4000
    batch_size: 100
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
