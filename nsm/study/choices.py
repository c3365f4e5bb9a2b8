"""The names that options take. Nothing heavy is imported, so the command line can check them."""

NEURAL_SCORES = ("neural", "neural_ps", "double")
SCORES = (
    *NEURAL_SCORES,
    "logistic",
    "pca",
    "pca_logistic",
    "euclidean",
    "mahalanobis",
    "mahalanobis_controls",
    "random",
)
ORDERS = ("largest", "smallest", "data", "random")
