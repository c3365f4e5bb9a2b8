"""The help of ``fit``, ``validate``, ``test`` and ``predict``: our options, not Lightning's."""

OPTIONS = {
    "configs": {
        "--config NAME": "a YAML file or a shipped config; may be repeated",
        "--ckpt_path RUN": "a run's folder or checkpoint, to resume, evaluate or predict with",
        "--print_config": "show every setting, and stop",
    },
    "your table, with --config table": {
        "--data.path FILE": "CSV, Parquet, Excel, Stata, SPSS, SAS or R",
        "--data.treatment COL": "who was treated",
        "--data.treated_level VALUE": "the value that means treated, if not 1 or yes",
        "--data.outcome COL": "without it, no effect is estimated",
        "--data.event_level VALUE": "the outcome's value that is the event",
        "--data.categorical '[a]'": "covariates whose numbers are codes",
        "--data.cluster COL": "also --data.sample_weight, --data.time and --data.exposure",
        "--data.id COL": "labels the units",
        "--data.covariates '[a, b]'": "default: every column with no other role",
        "--data.exclude '[a, b]'": "columns that are not covariates",
        "--data.text '[note]'": "free text; also --data.images, --data.arrays and --data.codes",
        "--data.reader '{decimal: .}'": "for a file that can be read in two ways",
        "--data.stream true": "keep the covariates on disk",
    },
    "any data": {
        "--data CLASS": "a DataModule; --data.help CLASS lists its options",
        "--data.batch_size N": "rows in a training batch",
    },
    "network and training": {
        "--model.net CLASS": "a ScoreNet; --model.net.help CLASS lists its options",
        "--model.patience N": "stop after N validations without a lower loss",
        "--optimizer CLASS": "any torch optimiser",
        "--optimizer.lr X": "its learning rate",
        "--lr_scheduler CLASS": "any torch scheduler",
        "--trainer.max_epochs N": "and every other option of Lightning's Trainer",
        "--trainer.default_root_dir DIR": "where runs go; default: runs",
        "--seed_everything N": "default: 0",
    },
    "results": {
        "--study.enabled false": "skip the report and the estimate",
        "--study.match '{k: 1}'": "options of nsm.match for them",
        "--study.effect '{level: 0.9}'": "options of the estimate",
        "--matching.every_n_epochs N": "measure the paper's metrics during training too",
        "--wandb.project NAME": "and --wandb.group, --wandb.log_checkpoint",
        "--trainer.logger false": "log nothing to W&B",
    },
}


def help_text(command: str, purpose: str) -> str:
    groups = [
        "\n".join(
            [f"{title}:", *(f"  {option:<32}{meaning}" for option, meaning in options.items())]
        )
        for title, options in OPTIONS.items()
    ]
    return "\n\n".join(
        [
            f"usage: nsm {command} --config NAME [OPTIONS]",
            f"{purpose.capitalize()}. For example:\n\n"
            "  nsm fit --config demo\n"
            "  nsm fit --config table --data.path cohort.csv --data.treatment t --data.outcome y\n"
            "  nsm fit --config acic2016 --config dragonnet",
            "Data configs: demo, table, acic2016, ihdp, news. Model configs: adaptive, dragonnet,\n"
            "finetune. They combine in either order. The config ddp adds several GPUs.",
            *groups,
            f"'nsm {command} --help-all' lists every option, Lightning's included.",
        ]
    )
