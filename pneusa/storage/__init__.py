"""What is kept on disk: how it is written and locked, and its formats."""
