"""The pipeline around the estimator: config, run folder, stages, Dask, Prefect and the command line."""
