"""Fabrics and traffic as plain Python, apart from the simulator, for tests of the analysis."""
