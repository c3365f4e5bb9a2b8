# nsm.match's defaults on the paper's ACIC setting, beside the competition's entrants.
dataset: acic2016
title: ACIC 2016, setting 4
data:
  class_path: nsm.datamodules.ACIC2016DataModule
  init_args: {setting: 4}
splits: [all]
competition: true
draws: 100
seeds: 1
methods:
  default: {match: {}}
  double: {match: {score: double}}
