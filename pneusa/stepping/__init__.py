"""Time stepping: integrators, the controller, and the recorded loop with its derivatives."""
