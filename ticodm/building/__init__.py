"""From a run's inputs to one validated problem."""
