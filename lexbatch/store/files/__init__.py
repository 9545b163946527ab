"""The Parquet files of results: their columns, footers and digests."""
