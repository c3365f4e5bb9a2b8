# The paper's comparison on IHDP.
dataset: ihdp
title: IHDP
data:
  class_path: nsm.datamodules.IHDPDataModule
draws: 50
seeds: 10
methods:
  nn_layer1: {network: ihdp}
  nn_ps: {network: ihdp, match_on: propensity}
  euclidean: {baseline: euclidean}
  random: {baseline: random}
  logistic: {baseline: logistic}
  pca: {baseline: pca}
  pca_logistic: {baseline: pca_logistic}
  no_matching: {baseline: no_matching}
# Clivio et al. (2022), as [in-sample, hold-out].
published:
  nn_layer1: {att_error: [0.156, 0.311], imbalance: [0.159, 0.442]}
  nn_ps: {att_error: [0.190, 0.330], imbalance: [0.335, 0.511]}
  euclidean: {att_error: [0.144, 0.295], imbalance: [0.070, 0.223]}
  random: {att_error: [0.216, 0.342], imbalance: [0.592, 0.658]}
  logistic: {att_error: [0.164, 0.294], imbalance: [0.033, 0.318]}
  pca: {att_error: [0.159, 0.307], imbalance: [0.129, 0.407]}
  pca_logistic: {att_error: [0.146, 0.372], imbalance: [0.137, 0.909]}
  no_matching: {imbalance: [0.492, 0.421]}
