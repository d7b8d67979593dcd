"""The paper's synthetic experiments, and the comparison with its published figures."""
