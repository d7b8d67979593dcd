"""What a run can be given, how each input is read, and what became of it."""
