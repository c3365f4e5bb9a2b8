# The strongly confounded settings of ACIC 2017.
extends: accuracy_factors
dataset: acic2017
title: ACIC 2017, strong confounding
data:
  class_path: nsm.datamodules.ACIC2017DataModule
vary: setting
draws: 2,4,6,8,10,12,14,16,18,20,22,24,26,28,30,32
methods:
  no_logit: {match: {defaults: {outcome_logit: false}}}
