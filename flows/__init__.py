"""The private pipeline behind the `snfp` command: config, run folder, stages, Dask and Prefect."""
