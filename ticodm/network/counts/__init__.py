"""The steps from rows of traffic counts to counts of whole layers on links."""
