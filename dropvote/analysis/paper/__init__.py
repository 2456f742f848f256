"""The paper's method, which reads on its own: votes, Algorithm 1, baselines and bounds."""
