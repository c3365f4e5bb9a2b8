# nsm.match's defaults on draw 1 of every ACIC setting. --draws chooses among the settings.
dataset: acic2016_settings
title: ACIC 2016, draw 1 of each setting
data:
  class_path: nsm.datamodules.ACIC2016DataModule
  init_args: {draw: 1}
vary: setting
splits: [all]
competition: true
draws: 77
seeds: 1
methods:
  default: {match: {}}
  double: {match: {score: double}}
