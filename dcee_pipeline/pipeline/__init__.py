"""One run of a study: its steps, each skipped by content hash, from the files to a published version."""
