# nsm.match's defaults where a product of two covariates confounds. It needs no download.
dataset: interaction
title: Interaction cohort, 100,000 rows
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: interaction, rows: 100000}
splits: [all]
draws: 5
seeds: 1
methods:
  default: {match: {}}
  double: {match: {score: double}}
