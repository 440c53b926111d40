"""All that users type or save: quantities, YAML, tables and exports."""
