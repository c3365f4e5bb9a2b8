# What each part of nsm.match's defaults adds, on every fourth ACIC setting.
extends: accuracy_acic77
title: Ablation on ACIC 2016
competition: false
draws: 2,6,10,14,18,22,26,30,34,38,42,46,50,54,58,62,66,70,74
methods:
  double: null
  one_match: {match: {k: 1}}
  linear_adjustment: {match: {}, effect: {adjust: linear}}
  logit_alone: {match: {score: neural_ps}}
  no_balance_term: {match: {network: {balance_weight: 0}}}
  no_basis: {match: {network: {intervals: 0}}}
  no_penalty: {match: {network: {penalties: [0]}}}
  logistic: {match: {score: logistic, k: 10}}
