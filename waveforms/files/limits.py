"""How large an input may be. Each limit is far above what a lab needs, and a file past one is refused at once."""

MAX_YAML_BYTES = 16 * 2**20
MAX_TABLE_BYTES = 2**30
MAX_NESTING = 32
MAX_ALIASES = 10_000
MAX_ENTRIES = 1_000_000
MAX_ELECTRODES = 1024
MAX_STEPS = 1000
MAX_FILTERS = 16
MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
MAX_CELLS = 100_000_000
MAX_SAMPLES = 10_000_000
