"""The default model: overdispersed cells around a deterrence learned from other places."""
