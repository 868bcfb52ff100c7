"""How a purge gets from `hrs purge` to the agents, and their answers back."""
