# Real queries to a bank, confounded by their intents; no pretrained model.
extends: accuracy_factors
dataset: banking
title: Banking77, n-grams
data:
  class_path: nsm.datamodules.Banking77DataModule
