# 2,000 rare codes and a binary outcome.
extends: accuracy_factors
dataset: claims
title: Claims, 10,000 rows
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: claims, rows: 10000}
