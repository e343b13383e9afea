"""The data checks, each declared at its function. They read tables, and change nothing."""
