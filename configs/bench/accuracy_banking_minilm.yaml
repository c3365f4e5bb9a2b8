# Real queries to a bank, with a pretrained encoder.
extends: accuracy_factors
dataset: banking_minilm
title: Banking77, MiniLM
data:
  class_path: nsm.datamodules.Banking77DataModule
  init_args: {text_model: all-MiniLM-L6-v2}
methods:
  narrow_score: {match: {defaults: {score_components: 0}}}
