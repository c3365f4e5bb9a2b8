# The paper's recipe on IHDP: 200 epochs, and the last weights.
seed_everything: 0
data:
  class_path: nsm.datamodules.IHDPDataModule
  init_args:
    draw: 1
    batch_size: 100
model:
  net:
    class_path: nsm.nets.MLP
    init_args:
      hidden: [5, 100, 100]
      score_layer: 1
optimizer:
  class_path: torch.optim.SGD
  init_args:
    lr: 0.01
    weight_decay: 0.01
    fused: true  # the same update, in one call
trainer:
  max_epochs: 200
