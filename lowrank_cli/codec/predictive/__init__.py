"""The predictive coder of man/predictive.md: entries become integers, predicted from their neighbours."""
