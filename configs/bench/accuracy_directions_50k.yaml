# Three dense directions of 100 columns confound, in a large study.
extends: accuracy_factors
dataset: directions_50k
title: Hidden directions, 50,000 rows
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: directions, rows: 50000}
