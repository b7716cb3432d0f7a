"""Files that outlive a process: one archive format, and descriptions of settings."""
