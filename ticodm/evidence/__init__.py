"""The kinds of evidence. Each says which sums of cells it saw, and with what error."""
