"""From the policy file to each epoch's directive."""
