"""Run many replicates: in chunks, on workers, with checkpoints and statistics."""
