# Three dense directions of 100 columns confound.
extends: accuracy_factors
dataset: directions
title: Hidden directions, 5,000 rows
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: directions, rows: 5000}
methods:
  no_pursuit: {match: {defaults: {outcome_directions: false}}}
