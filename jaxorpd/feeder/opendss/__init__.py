"""All that touches OpenDSS: the engine, scripts, reading a circuit, and solving plans."""
