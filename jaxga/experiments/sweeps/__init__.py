"""Planning and running a config's cells."""
