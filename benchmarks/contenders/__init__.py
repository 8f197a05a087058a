"""Each contender turns a task and a setting into a function that solves it."""
