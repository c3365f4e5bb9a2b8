# Fine-tune a pretrained text encoder. It combines with the table config:
#   nsm fit --config table --config finetune --data.path notes.csv --data.text '[note]' ...
seed_everything: 0
data:
  init_args:
    text_model: sentence-transformers/all-MiniLM-L6-v2
    tokenize: true
    batch_size: 32
model:
  net:
    class_path: nsm.nets.TransformerNet
  patience: 1
  restore_best: true
optimizer:
  class_path: torch.optim.AdamW
  init_args:
    lr: 0.00005
trainer:
  max_epochs: 5
  check_val_every_n_epoch: 1
