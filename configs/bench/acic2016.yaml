# The paper's comparison on ACIC 2016.
dataset: acic2016
title: ACIC 2016
data:
  class_path: nsm.datamodules.ACIC2016DataModule
  init_args: {setting: 4}
draws: 100
seeds: 10
methods:
  nn_layer1: {network: acic2016}
  nn_ps: {network: acic2016, match_on: propensity}
  euclidean: {baseline: euclidean}
  random: {baseline: random}
  logistic: {baseline: logistic}
  pca: {baseline: pca}
  pca_logistic: {baseline: pca_logistic}
  no_matching: {baseline: no_matching}
# Clivio et al. (2022), as [in-sample, hold-out].
published:
  nn_layer1: {att_error: [0.707, 0.918], imbalance: [0.107, 0.422]}
  nn_ps: {att_error: [0.735, 1.008], imbalance: [0.105, 0.498], calibration_error: [0.055, 0.055]}
  euclidean: {att_error: [0.848, 0.990], imbalance: [0.438, 0.739]}
  random: {att_error: [1.209, 1.301], imbalance: [0.232, 0.558]}
  logistic: {att_error: [0.678, 1.036], imbalance: [0.056, 0.511], calibration_error: [0.067, 0.069]}
  pca: {att_error: [0.927, 1.007], imbalance: [0.117, 0.342]}
  pca_logistic: {att_error: [0.962, 1.097], imbalance: [0.134, 0.488], calibration_error: [0.058, 0.058]}
  no_matching: {imbalance: [0.192, 0.396]}
