"""How an estimator takes in batches and holds them, whether as sums or as bits."""
