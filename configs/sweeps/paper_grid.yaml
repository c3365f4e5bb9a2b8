# The paper's 54-point search on ACIC draw 1. Run it here with `nsm sweep paper_grid --out DIR`,
# or on W&B's server with `wandb sweep` and `wandb agent`.
name: paper_grid
project: neural-score-matching
method: grid
metric:
  name: val/loss
  goal: minimize
parameters:
  model.net.hidden:  # the score layer, then one or two wide layers
    values: [[5, 100], [5, 200], [5, 300], [5, 100, 100], [5, 200, 200], [5, 300, 300]]
  optimizer.lr:
    values: [0.01, 0.001, 0.0001]
  optimizer.weight_decay:
    values: [0.0, 0.001, 0.01]
command:
  - ${env}
  - nsm
  - fit
  - --config=acic2016
  - --trainer.check_val_every_n_epoch=1  # so that a run of any length ends with a validation
  - ${args}
