"""What users build: plain expression trees. `plans` says what they mean."""
