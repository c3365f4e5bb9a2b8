data:
  class_path: SimulatedDataModule
  init_args:
    rows: 200
draws: 2
extends: demo
methods:
  analyst:
    effect:
      adjust: linear
    match:
      score: logistic
seeds: 1
