"""The readers of quantities, YAML and tables, and the writers of every output."""
