"""The steps of a study. Each has a module, so that editing one reruns no other."""
