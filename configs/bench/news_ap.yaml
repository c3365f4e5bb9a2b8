# The paper's News protocol on a stand-in. Its figures cannot be set against the paper's.
extends: news
dataset: news_ap
title: News-AP (a stand-in for News)
data:
  class_path: nsm.datamodules.NewsDataModule
  init_args: {stand_in: true}
draws: 10
