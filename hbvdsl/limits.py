"""The largest specs that are accepted. Each limit is far above real use, and is checked before allocating."""

SPEC_BYTES = 200_000
BRACKET_DEPTH = 50
EXPRESSION_DEPTH = 400
EXPRESSION_NODES = 200_000
EXTENDS_DEPTH = 16
AXIS_BINS = 10_000
STATES = 2_000_000
ARRAY_CELLS = 20_000_000
EVENT_TIMES = 20_000
SCENARIOS = 1_000
