"""DataModules, initial-state families, the cache and file readers."""
