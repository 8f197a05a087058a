"""From settings, arrays and files to a `Problem`."""
