"""Model files, results folders and saved fits."""
