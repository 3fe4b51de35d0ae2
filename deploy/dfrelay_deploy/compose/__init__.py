"""A network under Docker Compose: one container and one volume for each agent.

A stack's folder is an ordinary bundle, with a compose.yaml beside it. Only the short-lived
`dfrelay` service mounts that folder. It runs the operator's commands, and copies each agent's file
into that agent's volume, which is all that the agent's container mounts.
"""
