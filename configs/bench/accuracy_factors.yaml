# nsm.match's defaults where five latent factors behind 300 columns confound. It needs no download.
dataset: factors
title: Latent factors, 4,000 rows
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: factors, rows: 4000}
splits: [all]
draws: 11-20  # the defaults were developed on the first ten
seeds: 1
methods:
  default: {match: {}}
  # Poor models on purpose, to see whether the check for remaining confounding notices.
  linear: {match: {score: logistic}, effect: {adjust: linear}}
  pca_alone: {match: {score: pca}, effect: {adjust: none}}
