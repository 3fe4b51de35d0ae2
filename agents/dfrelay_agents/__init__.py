"""Source, relay and control agents: their roles, their messages and their ZeroMQ runtime."""
