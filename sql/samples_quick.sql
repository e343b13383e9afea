-- A clean sensor file in one pass.
COPY quick_samples TO $target (FORMAT parquet, PARQUET_VERSION v2);
