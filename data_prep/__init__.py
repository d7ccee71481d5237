"""Raw deliveries to clean Parquet, markets and shuffled shards. This package is private: use the `snfp` command."""
