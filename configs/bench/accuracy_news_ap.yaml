# nsm.match's defaults on sparse word counts, beside the paper's matching on principal components.
dataset: news_ap
title: News-AP (a stand-in for News)
data:
  class_path: nsm.datamodules.NewsDataModule
  init_args: {stand_in: true}
splits: [all]
draws: 10
seeds: 1
methods:
  default: {match: {}}
  double: {match: {score: double}}
  pca: {baseline: pca}
