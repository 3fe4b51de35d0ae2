"""The operator's side: listening to the agents' reports, and certifying them."""
