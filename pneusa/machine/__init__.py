"""What the machine gives a solve: memory, a clock, and other processes."""
