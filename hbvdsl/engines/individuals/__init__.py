"""The individuals engine, which follows each person."""
