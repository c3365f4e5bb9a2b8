# nsm.match's defaults on the paper's in-sample rows of IHDP.
dataset: ihdp
title: IHDP
data:
  class_path: nsm.datamodules.IHDPDataModule
splits: [in_sample]
draws: 50
seeds: 1
methods:
  default: {match: {}}
  double: {match: {score: double}}
