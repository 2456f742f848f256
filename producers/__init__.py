"""Sources of events: the host agent, the replay of files and the simulated fabric."""
