# Confounded by a classifier's labels, so that the embeddings hold all the confounding.
extends: accuracy_factors
dataset: banking_predicted
title: Banking77, MiniLM, predicted labels
data:
  class_path: nsm.datamodules.Banking77DataModule
  init_args: {text_model: all-MiniLM-L6-v2, labels: predicted}
