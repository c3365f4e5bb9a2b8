# Confounded by a classifier's labels, so that the pixels hold all the confounding.
extends: accuracy_factors
dataset: usps_predicted
title: USPS pixels, predicted labels
data:
  class_path: nsm.datamodules.USPSDataModule
  init_args: {labels: predicted}
