# A small comparison on simulated patients. It needs no download and takes seconds.
dataset: clinic
title: Simulated clinic
data:
  class_path: nsm.datamodules.SimulatedDataModule
  init_args: {kind: clinic, rows: 1500}
draws: 5
seeds: 2
methods:
  nn_layer1: {network: demo}
  nn_ps: {network: demo, match_on: propensity}
  euclidean: {baseline: euclidean}
  random: {baseline: random}
  logistic: {baseline: logistic}
  no_matching: {baseline: no_matching}
