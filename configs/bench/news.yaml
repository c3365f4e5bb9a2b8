# The paper's comparison on News.
dataset: news
title: News
data:
  class_path: nsm.datamodules.NewsDataModule
draws: 50
seeds: 10
methods:
  nn_layer1: {network: news}
  nn_ps: {network: news, match_on: propensity}
  euclidean: {baseline: euclidean}
  random: {baseline: random}
  logistic: {baseline: logistic}
  pca: {baseline: pca}
  pca_logistic: {baseline: pca_logistic}
  no_matching: {baseline: no_matching}
# Clivio et al. (2022), as [in-sample, hold-out].
published:
  nn_layer1: {att_error: [0.071, 0.106], imbalance: [1.518, 3.886]}
  nn_ps: {att_error: [0.073, 0.105], imbalance: [2.104, 5.105]}
  euclidean: {att_error: [0.510, 0.765], imbalance: [12.531, 18.178]}
  random: {att_error: [0.100, 0.114], imbalance: [2.121, 4.581]}
  logistic: {att_error: [1.460, 0.505], imbalance: [371.070, 131.192]}
  pca: {att_error: [0.080, 0.103], imbalance: [1.097, 3.608]}
  pca_logistic: {att_error: [0.095, 0.100], imbalance: [1.444, 4.600]}
  no_matching: {imbalance: [1.844, 3.432]}
