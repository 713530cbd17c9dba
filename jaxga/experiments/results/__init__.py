"""Results as plain data, and the files of a sweep's folder."""
