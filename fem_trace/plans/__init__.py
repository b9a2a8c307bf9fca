"""From an operator's tree to the chains of solves and matrices that it means."""
