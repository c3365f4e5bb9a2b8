# Every design, on every fourth ACIC setting.
extends: accuracy_acic77
title: Designs on ACIC 2016
competition: false
draws: 2,6,10,14,18,22,26,30,34,38,42,46,50,54,58,62,66,70,74
methods:
  double: null
  pairs: {match: {replace: false, caliper: 0.2}}
  pairs_logistic: {match: {replace: false, caliper: 0.2, score: logistic}}
  subclass: {match: {method: subclass}}
  full: {match: {method: full}}
  cardinality: {match: {method: cardinality, time_limit: 10}}
  ipw: {match: {method: ipw}}
  overlap: {match: {method: overlap}}
  entropy: {match: {method: entropy, tolerance: 0.1}}  # some rare levels have no controls
