"""Each numerical operation: its one signature, and its definition in tensor operations."""
