"""The losses that train a network on its equation, and the guard that judges the result."""
