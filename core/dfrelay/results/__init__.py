"""What a run reports: the result file, and the figures of each round."""
