"""The individual engine: exact events among individuals, each with an id and its own traits."""
