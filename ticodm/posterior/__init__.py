"""Running chains, and storing, diagnosing and summarising their draws."""
