"""Matrix Market: coordinate and array files of every field and symmetry."""
