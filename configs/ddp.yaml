# Every GPU of the machine, one process each. It goes on top of another config:
#   nsm fit --config acic2016 --config ddp
trainer:
  strategy: ddp
  accelerator: auto
  devices: auto
  num_nodes: 1
