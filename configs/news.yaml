# The paper's recipe on News: stop once the validation loss fails to fall, and keep the last
# weights. Add --data.stand_in true for News-AP.
seed_everything: 0
data:
  class_path: nsm.datamodules.NewsDataModule
  init_args:
    draw: 1
    batch_size: 100
model:
  net:
    class_path: nsm.nets.MLP
    init_args:
      hidden: [5, 100, 100]
      score_layer: 1
  patience: 1
  restore_best: false
optimizer:
  class_path: torch.optim.SGD
  init_args:
    lr: 0.01
    weight_decay: 0.01
    fused: true  # the same update, in one call
trainer:
  max_epochs: 200
