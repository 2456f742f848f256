"""The long history: Parquet files that DuckDB writes and reads. docs/history.md has the format."""
