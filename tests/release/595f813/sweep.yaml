command:
- nsm
- fit
- --config
- demo
- --data.rows
- '200'
- --model.net
- nsm.nets.mlp.MLP
- --model.net.hidden
- '[3,8]'
- --trainer.logger=false
- ${args}
method: grid
metric:
  name: val/loss
parameters:
  optimizer.lr:
    values:
    - 0.01
