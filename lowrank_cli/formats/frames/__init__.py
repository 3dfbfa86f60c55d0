"""Tables whose cells have types: Parquet, Feather and spreadsheets."""
