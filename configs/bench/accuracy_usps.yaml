# Real handwritten digits, confounded by the digit.
extends: accuracy_factors
dataset: usps
title: USPS pixels
data:
  class_path: nsm.datamodules.USPSDataModule
methods:
  narrow_score: {match: {defaults: {score_components: 0}}}
