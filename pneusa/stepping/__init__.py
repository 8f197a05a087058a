"""Time stepping that knows no problem: the controller, error estimates and schedules."""
