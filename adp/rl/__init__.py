"""A problem as an environment for reinforcement learning, and an agent as a policy."""
